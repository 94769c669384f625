"""The optimizers, their kernels and metrics. Nothing here knows about engines."""
