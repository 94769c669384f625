"""Train with DeepSpeed ZeRO without fp32 master weights. Importing this registers our optimizers with DeepSpeed."""

import importlib as _importlib
from typing import TYPE_CHECKING as _TYPE_CHECKING

import _ds_collage_autoload

if _TYPE_CHECKING:
    from ds_collage.optim.adamw import CollageAdamW
    from ds_collage.optim.saved_state import CheckpointError
    from ds_collage.optim.sgd import CollageSGD

__all__ = ["CheckpointError", "CollageAdamW", "CollageSGD"]
__version__ = "0.1.0"

# torch and DeepSpeed take seconds to import, so these wait for their first use.
_HOMES = {"CheckpointError": "optim.saved_state", "CollageAdamW": "optim.adamw", "CollageSGD": "optim.sgd"}
_MODULES = ("mcf", "op_builder")


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return _importlib.import_module(f"ds_collage.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    _importlib.import_module("ds_collage.zero.jobs.logs").import_deepspeed()
    return getattr(_importlib.import_module(f"ds_collage.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_ds_collage_autoload.watch()
