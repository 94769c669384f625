"""What other code does to an engine's weights."""
