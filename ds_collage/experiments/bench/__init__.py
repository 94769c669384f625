"""The measurements of `ds-collage bench`."""

PARTS = ("kernel", "cache", "others", "small", "scaling", "step", "training")
