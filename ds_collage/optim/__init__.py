"""The optimizer, its storage modes and its kernels. Nothing here knows about engines."""
