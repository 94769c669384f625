"""Models, text, the training loop and benchmarks. Internal: use the commands."""
