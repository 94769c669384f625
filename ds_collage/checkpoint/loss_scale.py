"""The progress of an fp16 run's loss scaler, as plain data."""

from collections.abc import Mapping
from typing import Any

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
