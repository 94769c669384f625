"""Export and reshard: checkpoints without an engine. Internal: use the commands."""
