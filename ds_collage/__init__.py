"""Train with DeepSpeed ZeRO without fp32 master weights. Importing this registers its optimizers with DeepSpeed."""

import importlib as _importlib
from typing import TYPE_CHECKING as _TYPE_CHECKING

import _ds_collage_autoload
from ds_collage._errors import CheckpointError, CollageWarning

if _TYPE_CHECKING:
    from ds_collage._version import __version__ as __version__
    from ds_collage.optim.adamw import CollageAdamW
    from ds_collage.optim.muon import CollageMuon
    from ds_collage.optim.sgd import CollageSGD

__all__ = ["CheckpointError", "CollageAdamW", "CollageMuon", "CollageSGD", "CollageWarning"]

# torch and DeepSpeed take seconds to import, so these wait for their first use.
_MODULE_OF = {f"Collage{name}": f"ds_collage.optim.{name.lower()}" for name in ("AdamW", "Muon", "SGD")}


def __getattr__(name: str) -> object:
    if name == "__version__":
        return _importlib.import_module("ds_collage._version").__version__
    if name in ("mcf", "op_builder"):
        return _importlib.import_module(f"ds_collage.{name}")
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    _importlib.import_module("ds_collage.compat.logs").import_deepspeed()
    optimizer_class = getattr(_importlib.import_module(_MODULE_OF[name]), name)
    _ds_collage_autoload.watch()  # a Trainer that is already imported now logs the metrics
    return optimizer_class


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})


_ds_collage_autoload.watch()
