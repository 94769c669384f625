"""Everything that runs inside a DeepSpeed engine."""
