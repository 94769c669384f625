"""The measurements of `ds-collage bench`."""

PARTS = ("kernel", "others", "small", "scaling", "step")
