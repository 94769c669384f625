"""What `ds-collage doctor` finds out."""
