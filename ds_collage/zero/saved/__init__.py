"""An engine's save and load."""
