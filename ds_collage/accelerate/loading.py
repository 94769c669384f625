"""A model that was pickled whole under version 1.0.0 names these two hooks, and cannot be loaded without them."""


def _before_load(*_: object) -> None:
    pass


_after_load = _before_load
