"""What an engine does around the update: clipping by an accurate norm, and skipping a step that is not finite."""

import math
import weakref
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ds_collage._errors import warn
from ds_collage._patching import require
from ds_collage.accelerate import ddp
from ds_collage.optim import dtensors, kernels


def sum_of_squares(params: Iterable[Any]) -> float:
    """Returns the squared norm of the gradients, summed in fp64 and over the ranks that hold different parts."""
    grads: dict[tuple[torch.device, Any], list[Tensor]] = {}
    for param in params:
        grad = param.grad.coalesce().values() if param.grad.is_sparse else dtensors.local_like(param, param.grad)
        grads.setdefault((grad.device, dtensors.sharding_of(param)), []).append(grad.detach())
    total = dtensors.total({place: kernels.sum_of_squares(own) for place, own in grads.items()})
    return 0.0 if total is None else float(total)


class _Clipping(NamedTuple):
    """A factor that waits for the step, and how to recognize the gradients that it is for."""

    factor: float
    squares: float
    first_grad: weakref.ref[Tensor]


class GradientCheck:
    """Runs before each step of one optimizer. The kernel clips as it reads, so no gradient is rounded again."""

    def __init__(self, optimizer: Any, accelerator: Any) -> None:
        self.optimizer, self.accelerator = optimizer, accelerator
        self.clips_in_place = False
        self._clipping: _Clipping | None = None
        optimizer.skipped_steps = 0
        optimizer.register_step_pre_hook(self._before_step)

    def params(self) -> list[Any]:
        """Returns the optimizer's parameters that have a gradient."""
        return [param for group in self.optimizer.param_groups for param in group["params"] if param.grad is not None]

    def clip_in_the_step(self, factor: float, squares: float) -> None:
        self._clipping = _Clipping(factor, squares, weakref.ref(self.params()[0].grad))

    def apply_waiting_clip(self) -> None:
        """Scales the gradients themselves after all, because the script clips them a second time."""
        if self._clipping:
            factor, changed = self._take_factor(sum_of_squares(self.params()))
            if not changed:  # else the second call bounds the new sum
                _scale(self.params(), factor)

    def _take_factor(self, squares: float) -> tuple[float, bool]:
        """Returns the waiting factor, and whether the gradients have changed since it was computed."""
        clipping, self._clipping = self._clipping, None
        if clipping is None or not any(param.grad is clipping.first_grad() for param in self.params()):
            return 1.0, False  # the script has discarded those gradients
        changed = math.isfinite(squares) and not math.isclose(squares, clipping.squares, rel_tol=1e-6)
        if changed:
            self.clips_in_place = True
            warn(
                "ds-collage clips gradients inside optimizer.step, but this script has changed them since "
                "clip_grad_norm_. That affects this one step. From now on they are clipped in place, as torch does."
            )
        return clipping.factor, changed

    def _before_step(self, _optimizer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        closure = kwargs.get("closure", args[1] if len(args) > 1 else None)
        if closure is None:
            return self._check()

        def checked_closure() -> Any:
            loss = closure()
            self._check()
            return loss

        return (args[0], checked_closure), {}

    def _check(self) -> None:
        optimizer, accelerator = self.optimizer, self.accelerator
        squares = sum_of_squares(self.params())
        factor, _ = self._take_factor(squares)
        skip = not math.isfinite(squares)
        if accelerator.num_processes > 1 and not ddp.allows_uneven_inputs():  # where some ranks would never answer
            skip = bool(accelerator.reduce(torch.tensor(int(skip), device=accelerator.device), "sum"))
        # The step reads these two as it does GradScaler's, and Accelerate holds the scheduler back by the third.
        optimizer.found_inf = skip
        optimizer.grad_scale = None if factor == 1 else torch.tensor(1 / factor if factor else math.inf, device="cpu")
        for wrapper in accelerator._optimizers:
            if wrapper.optimizer is optimizer:
                require(wrapper, "_is_overflow")
                wrapper._is_overflow = skip
        optimizer.skipped_steps += skip
        if skip and optimizer.skipped_steps.bit_count() == 1 and accelerator.is_main_process:  # at 1, 2, 4, 8, ...
            warn(f"ds-collage skipped a step whose gradient has an inf or NaN ({optimizer.skipped_steps} so far).")


@torch.no_grad()
def _scale(params: Iterable[Any], factor: float) -> None:
    for param in params:
        param.grad.mul_(factor)


def clip(checks: list[GradientCheck], params: list[Any], max_norm: float, step_follows: bool) -> float:
    """Clips the gradients of `params`, and returns their norm. torch would round the norm and the factor to bf16."""
    in_place, in_the_step = dict.fromkeys(param for param in params if param.grad is not None), {}
    for check in checks:
        check.apply_waiting_clip()
        own = check.params()
        if own and step_follows and not check.clips_in_place and all(param in in_place for param in own):
            in_the_step[check] = sum_of_squares(own)
            for param in own:
                del in_place[param]
    norm = math.sqrt(sum(in_the_step.values()) + sum_of_squares(in_place))
    if math.isfinite(norm) and (factor := max_norm / (norm + 1e-6)) < 1:
        _scale(in_place, factor)
        for check, squares in in_the_step.items():
            check.clip_in_the_step(factor, squares)
    return norm
