"""Measuring memory. Internal: use the commands."""
