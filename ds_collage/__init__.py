"""Train with DeepSpeed ZeRO without fp32 master weights. Importing this registers our optimizers with DeepSpeed."""

from ds_collage.zero.jobs import logs as _logs

_logs.import_deepspeed()

from ds_collage.optim.adamw import CollageAdamW
from ds_collage.optim.saved_state import CheckpointError
from ds_collage.optim.sgd import CollageSGD
from ds_collage.zero.hooks import table as _hooks

__all__ = ["CheckpointError", "CollageAdamW", "CollageSGD"]
__version__ = "0.1.0"

_hooks.install([*_hooks.ON_IMPORT, _hooks.ACCELERATE])
