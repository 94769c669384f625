"""The package's exception and warning classes."""

import warnings


class CheckpointError(ValueError):
    """A checkpoint cannot be read, written or used here. The message gives the cause and the remedy."""


class CollageWarning(UserWarning):
    """The class of every warning from ds-collage, for use with `warnings.filterwarnings`."""


def warn(message: str, category: type[CollageWarning] = CollageWarning) -> None:
    warnings.warn(message, category, stacklevel=2)
