"""Everything that runs inside a DeepSpeed engine, and the only code that uses DeepSpeed's private names."""
