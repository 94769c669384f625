"""The measurements of `ds-collage bench`."""
