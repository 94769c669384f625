"""The checkpoint format: reading, export and reshard, without an engine. Internal: use the commands."""
