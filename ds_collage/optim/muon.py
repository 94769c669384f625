"""CollageMuon."""

import math
from typing import Any

from torch import Tensor, nn
from torch.distributed.tensor import Shard
from torch.optim.optimizer import ParamsT

from ds_collage._errors import warn
from ds_collage.optim import dtensors
from ds_collage.optim.algorithms import ADAMW, MUON, Algorithm
from ds_collage.optim.base import CollageOptimizer
from ds_collage.optim.muon_schedule import Spread
from ds_collage.optim.muon_step import MatrixPart, MuonStep
from ds_collage.optim.updater import Group, Updater

_EPS = {True: 1e-7, False: 1e-8}  # torch's defaults for Muon and for AdamW
_RATE_KEYS = {True: "muon_lr", False: "adam_lr"}


def gets_muon(param: Any, name: str = "") -> bool:
    """DeepSpeed's rule. Under zero.Init a parameter is flat, and has its shape in ds_shape."""
    is_matrix = len(getattr(param, "ds_shape", param.shape)) > 1
    return bool(
        getattr(param, "use_muon", is_matrix and not any(word in name.lower() for word in ("embed", "lm_head")))
    )


def halves(group: Group, names: dict[Tensor, str] | None = None) -> list[Group]:
    """Splits a parameter group into Muon's and AdamW's, unless it says which it is."""
    if "use_muon" in group:
        return [group]
    entries: Any = [group["params"]] if isinstance(group["params"], Tensor) else group["params"]
    if isinstance(entries, set):
        raise TypeError("CollageMuon: optimizer parameters need to be in an ordered collection, and not a set")
    by_half: dict[bool, list[Any]] = {True: [], False: []}
    for entry in entries:
        name, param = entry if isinstance(entry, tuple) else ((names or {}).get(entry, ""), entry)
        by_half[gets_muon(param, name)].append(entry)
    found = [{**group, "params": params, "use_muon": use_muon} for use_muon, params in by_half.items() if params]
    return found or [{**group, "params": [], "use_muon": False}]


def warn_of_embeddings(optimizer: Any, model: nn.Module) -> None:
    given = {param for group in optimizer.param_groups if group.get("use_muon") for param in group["params"]}
    for name, module in model.named_modules():
        if isinstance(module, nn.Embedding) and module.weight in given and module.weight.requires_grad:
            warn(
                f"ds-collage: Muon trains the embedding {name}, which is usually left to AdamW. For that, give it a "
                'parameter group with "use_muon": False.'
            )
            return


class CollageMuon(CollageOptimizer):
    """Muon for the matrices and CollageAdamW for the rest, with a correction δ in place of an fp32 master copy.

    A group with "use_muon" is all of one kind. Any other is split in two: Muon gets each parameter of two or more
    dimensions, unless its name has "embed" or "lm_head". So pass `model.named_parameters()`.

    Args:
        params, lr, weight_decay, momentum, nesterov, ns_coefficients, ns_steps, adjust_lr_fn: as in `torch.optim.Muon`.
        eps: the least norm that a matrix is divided by, and AdamW's ε. By default 1e-7 and 1e-8.
        muon_lr, adam_lr: each replaces `lr` for its half. A group's own "lr" wins.
        betas: AdamW's.
        ns_method: "standard" iterates in bf16, as torch does. "gram", DeepSpeed's default, is cheaper for oblong
            matrices, and iterates in fp16, or on a CPU in fp32.
        mode: "exact" and "compact9" keep a matrix as fp32 numbers (8 bytes per parameter, gradient included), and
            "compact8" and "compact7" 16 of its 24 bits (7 bytes). The rest is stored as by CollageAdamW in that mode.
            "bf16" is a baseline to compare with.
        process_group: under DDP, the ranks that have the same gradients. They then share the work on the matrices,
            which otherwise each does. An engine and FSDP2 need no such hint.
        maximize, metrics_interval: as in `CollageAdamW`.
    """

    _algorithm = MUON
    process_group: Any = None

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        weight_decay: float = 0.1,
        momentum: float = 0.95,
        nesterov: bool = True,
        ns_coefficients: tuple[float, float, float] = (3.4445, -4.775, 2.0315),
        eps: float | None = None,
        ns_steps: int = 5,
        adjust_lr_fn: str | None = None,
        *,
        muon_lr: float | None = None,
        adam_lr: float | None = None,
        betas: tuple[float, float] = (0.9, 0.95),
        ns_method: str = "standard",
        mode: str = "exact",
        arithmetic: str = "fused",
        process_group: Any = None,
        maximize: bool = False,
        metrics_interval: int = 0,
    ) -> None:
        defaults: Group = dict(lr=lr, weight_decay=weight_decay, momentum=momentum, nesterov=nesterov, betas=betas)
        defaults |= dict(ns_coefficients=ns_coefficients, ns_steps=ns_steps, ns_method=ns_method)
        defaults |= dict(adjust_lr_fn=adjust_lr_fn, mode=mode, arithmetic=arithmetic, maximize=maximize)
        optional = dict(eps=eps, muon_lr=muon_lr, adam_lr=adam_lr)
        self.process_group = process_group
        super().__init__(params, defaults | {k: v for k, v in optional.items() if v is not None}, metrics_interval)

    def _algorithm_of(self, group: Group) -> Algorithm:
        return MUON if group["use_muon"] else ADAMW

    def add_param_group(self, param_group: Group) -> None:
        """Adds `param_group`, as two groups if it has parameters of both kinds and no "use_muon"."""
        for group in halves(param_group):
            use_muon = group["use_muon"] = bool(group["use_muon"])
            rate = group.get(_RATE_KEYS[use_muon], group.get("lr", self.defaults.get(_RATE_KEYS[use_muon])))
            group |= {"lr": self.defaults["lr"] if rate is None else rate}
            group.setdefault("eps", self.defaults.get("eps", _EPS[use_muon]))
            super().add_param_group(group)
            for key in _RATE_KEYS.values():
                group.pop(key, None)
            if use_muon and any(len(getattr(param, "ds_shape", param.shape)) < 2 for param in group["params"]):
                self.param_groups.pop()
                raise ValueError(
                    'CollageMuon: a group with "use_muon" has a parameter that is no matrix. Move it to one with '
                    '"use_muon": False. FSDP1 flattens every parameter, so use FSDP2.'
                )

    def _step_matrices(self, groups: list[Group], grad_scale: Tensor | None) -> None:
        by_ranks: dict[tuple[Any, Any, bool], list[MatrixPart]] = {}
        for group in groups:
            for param in (param for param in group["params"] if param.grad is not None and param.numel()):
                ranks, bounds = _holders(param)
                device = param.device_mesh.device_type if dtensors.sharding_of(param) else param.device
                ranks = ranks if dtensors.sharding_of(param) else self.process_group
                grad = dtensors.local_like(param, param.grad).reshape(-1)
                part = MatrixPart(Spread(tuple(param.shape), bounds), group, param, 0, grad)
                by_ranks.setdefault((ranks, device, bounds is None), []).append(part)
        for (ranks, device, _), parts in by_ranks.items():
            MuonStep(Updater(self), parts, ranks, device, grad_scale).run()


def _holders(param: Any) -> tuple[Any, tuple[int, ...] | None]:
    """Returns the ranks among which FSDP2 has split a parameter, and the bounds of their parts."""
    sharding = dtensors.sharding_of(param)
    if not sharding or not sharding.sharded:
        return None, None
    dimension, *others = sharding.sharded
    if others or type(param.placements[dimension]) is not Shard or param.placements[dimension].dim != 0:
        raise ValueError(
            f"CollageMuon takes parameters that are sharded by rows, as by FSDP2, but one has {param.placements}. "
            "It does not work with tensor parallelism."
        )
    count, rows = sharding.mesh.size(dimension), len(param)
    each, row_size = math.ceil(rows / count), math.prod(param.shape[1:])
    return sharding.mesh.get_group(dimension), tuple(min(rows, rank * each) * row_size for rank in range(count + 1))
