"""CollageAdamW."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ds_collage.optim import hyperparameters, kernels, paper, saved_state
from ds_collage.optim.batch import Batch
from ds_collage.optim.modes import STATE_KEYS, join, layout_of


class CollageAdamW(torch.optim.Optimizer):
    """AdamW for bf16 weights that keeps a small bf16 correction δ in place of an fp32 master copy.

    Args:
        params, lr, betas, eps, weight_decay: as in `torch.optim.AdamW`.
        mode: "light" keeps δ for the weight (10 bytes per parameter, gradient included); "plus" keeps one for the
            second moment too (12 bytes).
        arithmetic: "fused" computes in fp32 registers; "paper" rounds every operation to bf16.

    Attributes:
        kernel: the name of the path that ran last, such as "cuda", "avx512", "torch" or "paper".
    """

    kernel: str | None = None
    _lent_grads: dict[Tensor, list[Tensor]] | None = None
    _grad_scale: Tensor | None = None

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        *,
        mode: str = "plus",
        arithmetic: str = "fused",
    ) -> None:
        defaults = dict(lr=lr, betas=betas, eps=eps, weight_decay=weight_decay, mode=mode, arithmetic=arithmetic)
        super().__init__(params, hyperparameters.checked(defaults))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        hyperparameters.check_extra_keys(group)
        group.update(hyperparameters.checked(group))
        for param in group["params"]:
            if param.requires_grad:
                hyperparameters.check_dtype(param)
        self.param_groups.append(group)

    def full_precision(self, param: Tensor) -> Tensor:
        """The weight plus its δ, as a new fp32 tensor."""
        if param in self.state:
            return join(param, self.state[param].get("param_delta"))
        if any(param is own for group in self.param_groups for own in group["params"]):
            return join(param, None)
        raise ValueError(
            "CollageAdamW.full_precision: this parameter is not one of the optimizer's. Under ZeRO, which partitions "
            "δ, use deepspeed.utils.safe_get_full_fp32_param."
        )

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        # Everything is checked before anything changes.
        batches = [batch for group in self.param_groups for batch in self._batches(group)]
        if batches and not self.state and all(batch.layout == "fp32" for batch in batches):
            warnings.warn(
                "CollageAdamW got only torch.float32 parameters and saves no memory on them. "
                "Cast the model with model.to(torch.bfloat16).",
                stacklevel=1,
            )
        for batch in batches:
            self._run(batch)
        return loss

    def _batches(self, group: dict[str, Any]) -> list[Batch]:
        group.update(hyperparameters.checked(group))  # schedulers write here
        batches: dict[tuple[Any, ...], Batch] = {}
        for param in group["params"]:
            if self._lent_grads is None:
                grad = param.grad
                if grad is None:
                    continue
                _check_dense(grad)
                grads = [grad.contiguous()]
            elif not (grads := self._lent_grads.get(param, [])):
                continue
            state = self.state.get(param)
            key = (param.dtype, grads[0].dtype, param.device, state["step"] if state else 0)
            batch = batches.get(key)
            if batch is None:
                hyperparameters.check_dtype(param)
                scale = None if self._grad_scale is None else self._grad_scale.to(param.device, torch.float32)
                batch = batches[key] = Batch(layout_of(group["mode"], param.dtype), group, int(key[-1]) + 1, scale)
            if state and ("exp_avg_sq_delta" in state) != (batch.layout == "plus"):
                raise ValueError(
                    f"CollageAdamW: a parameter's state does not fit mode {group['mode']!r} and dtype {param.dtype}. "
                    "To change either, load the state_dict into a new optimizer."
                )
            batch.weights.append(param)
            batch.grads += grads
        return list(batches.values())

    def _run(self, batch: Batch) -> None:
        params = batch.weights
        kernel = kernels.select(params[0].device)
        batch.states = [self.state.get(param) or self._create_state(param, batch.group) for param in params]
        batch.weights = [param.contiguous() for param in params]
        if batch.group["arithmetic"] == "paper" and batch.layout != "fp32":
            paper.adamw(batch)
            self.kernel = "paper"
        else:
            kernel.adamw(batch)
            self.kernel = kernel.name
        for param, weight, state in zip(params, batch.weights, batch.states, strict=True):
            state["step"] = batch.step
            if weight is not param:
                param.copy_(weight)

    def _create_state(self, param: Tensor, group: dict[str, Any]) -> dict[str, Any]:
        self.state[param] = _new_state(param, group["mode"])
        return self.state[param]

    @contextmanager
    def _using_grads(self, grads: dict[Tensor, list[Tensor]], scale: Tensor | None) -> Iterator[None]:
        """Within this, `step` reads each weight's gradient from pieces where they lie, and scales it in registers."""
        for pieces in grads.values():
            for piece in pieces:
                _check_dense(piece)
        self._lent_grads = {weight: [piece.contiguous() for piece in pieces] for weight, pieces in grads.items()}
        self._grad_scale = scale
        try:
            yield
        finally:
            self._lent_grads = self._grad_scale = None

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), saved_state.FORMAT_KEY: saved_state.FORMAT_VERSION}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load the state of any mode, or of stock AdamW, into this optimizer's mode. On an error nothing changes."""
        saved_state.check_format(state_dict, "The optimizer state")
        saved_groups = state_dict["param_groups"]
        sizes, saved_sizes = ([len(group["params"]) for group in side] for side in (self.param_groups, saved_groups))
        if sizes != saved_sizes:
            raise saved_state.CheckpointError(
                f"The optimizer state has groups of {saved_sizes} parameters, and this optimizer {sizes}. "
                "It belongs to another model."
            )
        groups, states, rounded = [], {}, set()
        for group, saved_group in zip(self.param_groups, saved_groups, strict=True):
            groups.append({**group, **saved_state.saved_hyperparameters(saved_group), "params": saved_group["params"]})
            for param, index in zip(group["params"], saved_group["params"], strict=True):
                if saved := state_dict["state"].get(index):
                    saved_state.check_state(saved, param.numel(), f"The state of parameter {index}")
                    states[index] = _new_state(param, group["mode"])
                    states[index]["step"] = int(saved.get("step", saved_group.get("step", 0)))
                    rounded |= saved_state.restore(states[index], saved)
                    if "param_delta" in saved and "param_delta" in states[index]:
                        states[index]["param_delta"].copy_(saved["param_delta"].view_as(param))
                    elif "param_delta" in saved:
                        rounded.add("param_delta")
        super().load_state_dict({"state": states, "param_groups": groups})
        saved_state.announce(rounded)


def _new_state(param: Tensor, mode: str) -> dict[str, Any]:
    return {"step": 0, **{key: kernels.zeros_like(param) for key in STATE_KEYS[layout_of(mode, param.dtype)]}}


def _check_dense(grad: Tensor) -> None:
    if grad.layout is not torch.strided:
        raise RuntimeError(
            f"CollageAdamW does not take sparse gradients, and the one of shape {tuple(grad.shape)} is sparse. "
            "Build the embedding with sparse=False."
        )
