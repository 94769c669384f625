"""Builders of the fused kernels, installed as ds_collage.op_builder.

Keep this file free of imports: from a checkout, DeepSpeed imports it while probing for its own `op_builder`.
"""
