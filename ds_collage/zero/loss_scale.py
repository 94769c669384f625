"""Loss scaling for fp16 models: DeepSpeed's own scaler, as plain data in checkpoints, and at stage 0."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

from deepspeed.runtime.fp16.loss_scaler import CreateLossScaler

from ds_collage.zero.patching import replaced

KEY = "collage_loss_scale"
_PROGRESS = ("cur_scale", "cur_iter", "last_overflow_iter", "cur_hysteresis")


def progress(scaler: Any) -> dict[str, Any] | None:
    """A static scale has none: it is the config's."""
    return {name: getattr(scaler, name) for name in _PROGRESS} if getattr(scaler, "dynamic", False) else None


def saved_in(state: Mapping[str, Any]) -> dict[str, Any] | None:
    return state.get(KEY) or progress(state.get("loss_scaler"))


def resume(scaler: Any, saved: Mapping[str, Any] | None) -> None:
    if saved and scaler.dynamic:
        vars(scaler).update({name: saved[name] for name in _PROGRESS})


def scaler_for(engine: Any) -> Any:
    settings = engine.loss_scale(), engine.dynamic_loss_scale(), engine.dynamic_loss_scale_args()
    return CreateLossScaler(engine.get_data_types()[0], *settings)


def scale_at_stage0(stock: Any, engine: Any, *args: Any, **kwargs: Any) -> Any:
    """Without ZeRO, engine.backward and engine.scale multiply the loss only for autocast's GradScaler."""
    if engine.optimizer.stage or not engine.fp16_enabled():
        return stock(engine, *args, **kwargs)
    with replaced(engine, torch_autocast_z0_gradscaler=SimpleNamespace(scale=engine.optimizer.loss_scaler.scale_loss)):
        return stock(engine, *args, **kwargs)
