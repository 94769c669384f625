"""Planning, probing and measuring memory. Internal: use the commands."""
