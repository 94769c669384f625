"""An engine's save_checkpoint and load_checkpoint."""
