"""Builds the optimizer of an engine that asks for ds-collage."""
