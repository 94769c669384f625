"""`ds-collage compare`: the same training run in several modes."""
