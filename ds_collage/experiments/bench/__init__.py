"""The measurements of `ds-collage bench`."""

DEFAULT_PARTS = ("kernel", "cache", "others", "small", "scaling", "step", "training")
PARTS = (*DEFAULT_PARTS, "checkpoint", "muon", "tensors")
