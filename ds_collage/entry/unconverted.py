"""Warns when a job that sets DS_COLLAGE and uses Accelerate steps an optimizer that was not converted."""

import functools
import sys
from typing import Any

from torch.optim.optimizer import register_optimizer_step_pre_hook

from ds_collage._errors import warn
from ds_collage.entry import detect

_WARNED, _LEFT_ALONE = "_collage_warned", "_collage_left_alone"  # on the optimizer. Accelerator.prepare sets the last.


@functools.cache
def watch_steps() -> None:
    register_optimizer_step_pre_hook(_before_any_step)


def _before_any_step(optimizer: Any, *_: Any) -> None:
    state = sys.modules["accelerate.state"].AcceleratorState._shared_state
    if (
        not state
        or not detect.variable_is_set()
        or detect.collage_optimizer_in(optimizer)
        or vars(optimizer).keys() & {_WARNED, _LEFT_ALONE}
    ):
        return
    vars(optimizer)[_WARNED] = True
    remedy = "Pass it to Accelerator.prepare, and set the variable before that"
    if state.get("distributed_type") == "DEEPSPEED":
        remedy = 'Remove "collage": false from the ds_config, if it is there, and pass it to Accelerator.prepare'
    warn(f"DS_COLLAGE is set, but this {type(optimizer).__name__} trains without ds-collage. {remedy}.")
