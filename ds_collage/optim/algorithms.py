"""The table of algorithms: for AdamW, SGD and Muon, their hyperparameters, state, kernel scalars and steps in PyTorch.

A step function updates the moments in `stored`, which holds flat tensors, and returns the direction of the update.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ds_collage import mcf
from ds_collage.storage.modes import WEIGHT, assign, delta_of, state_dtypes, value_of
from ds_collage.storage.table import COMPACT_MODES, MODE_NAMES

# Smaller moments become zero, so that rows without gradient never reach the slow subnormal range.
MOMENT_FLOOR = 2.0**-100
NAME_KEY = "collage_algorithm"  # in each parameter group of an engine's checkpoint

Group = Mapping[str, Any]


class AdamWScalars(NamedTuple):
    """The kernel reads these by name. Both bias corrections are folded into `step_size` and `eps`."""

    step_size: float
    decay: float
    beta1: float
    one_minus_beta1: float
    beta2: float
    root_one_minus_beta2: float
    eps: float


class SgdScalars(NamedTuple):
    step_size: float
    decay: float
    l2: float
    momentum: float
    one_minus_dampening: float
    from_grad: float
    from_buffer: float


class MuonScalars(NamedTuple):
    step_size: float
    decay: float


def store(stored: dict[str, Tensor], key: str, value: Tensor) -> None:
    """Stores an fp32 value as the kernels do, with one bit pattern for every NaN."""
    assign(stored, key, value)
    stored[key].masked_fill_(value.isnan(), math.nan)


def _floored(moment: Tensor) -> Tensor:
    return moment.masked_fill_(moment.abs() < MOMENT_FLOOR, 0)


def _decay_and_add(stored: dict[str, Tensor], key: str, beta: float, addend: Tensor) -> Tensor:
    moment, delta = stored[key], delta_of(stored, key)
    if delta is None:
        moment.copy_(beta * moment + addend)
    else:
        moment[:], delta[:] = mcf.grow(mcf.mul((moment, delta), mcf.split_scalar(beta)), addend)
    return moment


def _adamw_scalars(group: Group, step: int) -> AdamWScalars:
    lr, beta1, beta2 = float(group["lr"]), *map(float, group["betas"])
    root_correction2 = math.sqrt(1 - beta2**step)
    step_size = lr * root_correction2 / (1 - beta1**step)
    # A second moment that was floored to zero must not make the denominator vanish.
    eps = max(float(group["eps"]) * root_correction2, math.sqrt(MOMENT_FLOOR))
    decay = lr * float(group["weight_decay"])
    return AdamWScalars(step_size, decay, beta1, 1 - beta1, beta2, math.sqrt(1 - beta2), eps)


def _adamw_step(stored: dict[str, Tensor], grad: Tensor, scale: Any, s: AdamWScalars) -> Tensor:
    m = _floored(s.beta1 * value_of(stored, "exp_avg") + s.one_minus_beta1 * scale * grad)
    v = s.beta2 * value_of(stored, "exp_avg_sq") + (s.root_one_minus_beta2 * scale * grad).square()
    v.masked_fill_(v < MOMENT_FLOOR, 0)
    store(stored, "exp_avg", m)
    store(stored, "exp_avg_sq", v)
    return m / (v.double().sqrt().float() + s.eps)  # torch's fp32 root is not always correctly rounded


def _adamw_paper_step(stored: dict[str, Tensor], grad: Tensor, group: Group, step: int) -> Tensor:
    eps, decay, beta1, beta2 = map(float, (group["eps"], group["weight_decay"], *group["betas"]))
    grad = grad.to(stored["exp_avg"].dtype)
    m = _decay_and_add(stored, "exp_avg", beta1, (1 - beta1) * grad)
    v = _decay_and_add(stored, "exp_avg_sq", beta2, (1 - beta2) * (grad * grad))
    # ε goes after the root, as in the authors' code, PyTorch and DeepSpeed; the paper prints it under the root.
    denominator = (v / (1 - beta2**step)).sqrt() + eps
    return m / (1 - beta1**step) / denominator + decay * stored[WEIGHT]


def _sgd_scalars(group: Group, step: int) -> SgdScalars:
    momentum = float(group["momentum"])
    # As in torch, the buffer starts as the first gradient, and weight decay is added to the gradient.
    undampened = 1 - float(group["dampening"]) if momentum and step > 1 else 1.0
    mix = (1.0, momentum) if group["nesterov"] else (0.0, 1.0)
    return SgdScalars(float(group["lr"]), 0.0, float(group["weight_decay"]), momentum, undampened, *mix)


def _sgd_step(stored: dict[str, Tensor], grad: Tensor, scale: Any, s: SgdScalars) -> Tensor:
    grad = scale * grad + s.l2 * value_of(stored, WEIGHT)
    previous = value_of(stored, "momentum_buffer") if "momentum_buffer" in stored else 0
    buffer = _floored(s.momentum * previous + s.one_minus_dampening * grad)
    if "momentum_buffer" in stored:
        store(stored, "momentum_buffer", buffer)
    return s.from_grad * grad + s.from_buffer * buffer


def _sgd_paper_step(stored: dict[str, Tensor], grad: Tensor, group: Group, step: int) -> Tensor:
    s = _sgd_scalars(group, step)
    grad = grad.bfloat16() + s.l2 * stored[WEIGHT]
    if "momentum_buffer" not in stored:
        return grad
    buffer = _decay_and_add(stored, "momentum_buffer", s.momentum, s.one_minus_dampening * grad)
    return s.from_grad * grad + s.from_buffer * buffer


def _muon_scalars(group: Group, _step: int) -> MuonScalars:
    return MuonScalars(float(group["lr"]), float(group["lr"]) * float(group["weight_decay"]))


def _given_direction(_stored: dict[str, Tensor], direction: Tensor, *_: Any) -> Tensor:
    """Muon's kernel only moves the weight. muon_step.py has advanced the momentum and computed the direction."""
    return direction


@dataclass(frozen=True)
class Algorithm:
    name: str
    hyperparameters: tuple[str, ...]
    telltale_key: str  # identifies the algorithm in a saved group that does not name it, such as torch's
    moments: tuple[str, ...]  # their state keys. Only the last may have a δ.
    scalars: Callable[[Group, int], Any]
    reference_step: Callable[..., Tensor]  # gives the same bits as the compiled kernels
    paper_step: Callable[..., Tensor]  # rounds every operation to bf16
    replaces: tuple[str, ...]  # the optimizer classes that can be converted to it
    moments_need: str | None = None  # while this hyperparameter is 0, a group keeps no moments
    decoupled_decay: bool = False
    modes: tuple[str, ...] = MODE_NAMES
    default_mode: str = "plus"
    other_arguments: tuple[str, ...] = ()  # of its optimizer, beside the hyperparameters
    orthogonalizes: bool = False  # its step needs whole matrices, and keeps a plain bf16 momentum in every mode

    @property
    def optimizer_type(self) -> str:
        return f"Collage{self.name}"

    def moments_for(self, group: Group) -> tuple[str, ...]:
        return () if self.moments_need and not group[self.moments_need] else self.moments

    def state_dtypes(
        self, mode: str, weight_dtype: torch.dtype, moments: tuple[str, ...], narrow: bool = False
    ) -> dict[str, torch.dtype]:
        if not self.orthogonalizes or (weight_dtype == torch.float32 and not narrow):
            return state_dtypes(mode, weight_dtype, moments, narrow)
        return state_dtypes(mode, weight_dtype, ()) | dict.fromkeys(moments, torch.bfloat16)


_ADAMS = (
    *("torch.optim.AdamW", "torch.optim.Adam", "apex.optimizers.FusedAdam"),
    *("deepspeed.ops.adam.FusedAdam", "deepspeed.ops.adam.DeepSpeedCPUAdam"),
    *(
        f"bitsandbytes.optim.{name}{bits}"
        for name in ("AdamW", "Adam", "PagedAdamW", "PagedAdam")
        for bits in ("", "8bit", "32bit")
    ),
    *(f"torchao.optim.{name}{bits}" for name in ("AdamW", "Adam") for bits in ("8bit", "4bit", "Fp8")),
)
ADAMW = Algorithm(
    name="AdamW",
    hyperparameters=("lr", "betas", "eps", "weight_decay"),
    telltale_key="betas",
    moments=("exp_avg", "exp_avg_sq"),
    scalars=_adamw_scalars,
    reference_step=_adamw_step,
    paper_step=_adamw_paper_step,
    replaces=_ADAMS,
    decoupled_decay=True,
)
SGD = Algorithm(
    name="SGD",
    hyperparameters=("lr", "momentum", "dampening", "weight_decay", "nesterov"),
    telltale_key="nesterov",
    moments=("momentum_buffer",),
    scalars=_sgd_scalars,
    reference_step=_sgd_step,
    paper_step=_sgd_paper_step,
    replaces=("torch.optim.SGD",),
    moments_need="momentum",
    modes=tuple(name for name in MODE_NAMES if name not in COMPACT_MODES),
)
MUON = Algorithm(
    name="Muon",
    hyperparameters=(
        *("lr", "weight_decay", "momentum", "nesterov", "eps"),
        *("ns_coefficients", "ns_steps", "ns_method", "adjust_lr_fn"),
    ),
    telltale_key="ns_steps",
    moments=("momentum_buffer",),
    scalars=_muon_scalars,
    reference_step=_given_direction,
    paper_step=_given_direction,
    replaces=(
        "torch.optim.Muon",
        "deepspeed.runtime.zero.muon.muon_optimizer.MuonWithAuxAdam",
        "deepspeed.runtime.zero.muon.original_muon.MuonWithAuxAdam",
    ),
    modes=("exact", "compact9", "compact8", "compact7", "bf16"),
    default_mode="exact",
    other_arguments=("muon_lr", "adam_lr", "betas"),
    orthogonalizes=True,
)
ALGORITHMS = {algorithm.name: algorithm for algorithm in (ADAMW, MUON, SGD)}  # Muon's groups have SGD's key too


def of_saved(group: Group) -> Algorithm | None:
    """Returns the algorithm of a saved parameter group, or None if it is not in the table."""
    if NAME_KEY in group:
        return ALGORITHMS.get(group[NAME_KEY])
    if "use_muon" in group:
        return MUON if group["use_muon"] else ADAMW
    return next((algorithm for algorithm in ALGORITHMS.values() if algorithm.telltale_key in group), None)
