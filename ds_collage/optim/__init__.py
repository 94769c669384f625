"""The optimizers, their storage modes, kernels and metrics. Nothing here knows about engines."""
