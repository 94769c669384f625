"""Planning and probing memory. Internal: use the commands."""
