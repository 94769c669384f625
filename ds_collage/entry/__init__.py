"""Detects jobs that ask for ds-collage and patches DeepSpeed. A job that does not ask loads nothing else."""
