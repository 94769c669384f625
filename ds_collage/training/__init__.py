"""Models, text and the training loop."""
