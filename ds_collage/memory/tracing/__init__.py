"""Runs a real model's forward and backward on the meta device, to see what it would hold without allocating it."""
