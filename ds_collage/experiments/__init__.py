"""Comparisons, GLUE, benchmarks and the doctor. Internal: use the commands."""
