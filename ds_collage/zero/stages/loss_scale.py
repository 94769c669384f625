"""Loss scaling for fp16 models: DeepSpeed's own scaler, at stage 0."""

from types import SimpleNamespace
from typing import Any

from deepspeed.runtime.fp16.loss_scaler import CreateLossScaler

from ds_collage.zero.engine import Engine, Stock
from ds_collage.zero.hooks.patching import replaced


def scaler_for(engine: Engine) -> Any:
    settings = engine.loss_scale(), engine.dynamic_loss_scale(), engine.dynamic_loss_scale_args()
    return CreateLossScaler(engine.get_data_types()[0], *settings)


def scale_at_stage0(stock: Stock, engine: Engine, *args: Any, **kwargs: Any) -> Any:
    """Without ZeRO, engine.backward and engine.scale multiply the loss only for autocast's GradScaler."""
    if engine.optimizer.stage or not engine.fp16_enabled():
        return stock(engine, *args, **kwargs)
    with replaced(engine, torch_autocast_z0_gradscaler=SimpleNamespace(scale=engine.optimizer.loss_scaler.scale_loss)):
        return stock(engine, *args, **kwargs)
