"""Train with DeepSpeed ZeRO without fp32 master weights. Importing this registers our optimizers with DeepSpeed."""

from ds_collage.zero import logs as _logs

_logs.import_deepspeed()

from ds_collage.optim.adamw import CollageAdamW
from ds_collage.optim.saved_state import CheckpointError
from ds_collage.optim.sgd import CollageSGD
from ds_collage.zero.registration import register as _register

__all__ = ["CheckpointError", "CollageAdamW", "CollageSGD"]
__version__ = "0.1.0"

_register()
