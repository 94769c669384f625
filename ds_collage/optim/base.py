"""What CollageAdamW and CollageSGD share: state, batching, the step and the state_dict."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ds_collage.optim import dtensors, formats, hyperparameters, kernels, paper, saved_state
from ds_collage.optim.algorithms import Algorithm
from ds_collage.optim.batch import Batch, Segment, counter_for
from ds_collage.optim.metrics import Meter
from ds_collage.optim.modes import DELTA_OF, WEIGHT_DELTA, state_dtypes


class _Lent(NamedTuple):
    """What an engine gives a step in place of param.grad."""

    grads: dict[Tensor, list[Tensor]]
    scale: Tensor | None
    segments_of: Callable[[Tensor], list[Segment]]


class CollageOptimizer(torch.optim.Optimizer):
    kernel: str | None = None
    _algorithm: ClassVar[Algorithm]
    _lent: _Lent | None = None
    # GradScaler then sets grad_scale and found_inf, and leaves the gradients as they are.
    _step_supports_amp_scaling = True

    def __init__(self, params: ParamsT, defaults: dict[str, Any], metrics_interval: int) -> None:
        self._meter = Meter(hyperparameters.checked_interval(self._algorithm, metrics_interval))
        super().__init__(params, hyperparameters.checked(self._algorithm, defaults))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_meter": self._meter}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).setdefault("_meter", Meter(0))  # a pickle need not have one

    @property
    def metrics(self) -> dict[str, float] | None:
        """Those of the last measured step, or None before the first."""
        return self._meter.latest

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        hyperparameters.check_extra_keys(self._algorithm, group)
        group.update(hyperparameters.checked(self._algorithm, group))
        for param in group["params"]:
            if param.requires_grad:
                hyperparameters.check_dtype(self._algorithm, group, param)
        self.param_groups.append(group)

    @torch.no_grad()
    def full_precision(self, param: Tensor) -> Tensor:
        """The weight plus its δ, as a new fp32 tensor."""
        if param not in self.state and not any(param is own for group in self.param_groups for own in group["params"]):
            raise ValueError(
                f"{self._algorithm.optimizer_type}.full_precision: this parameter is not one of the optimizer's. "
                "Under ZeRO, which partitions δ, use deepspeed.utils.safe_get_full_fp32_param."
            )
        delta = self.state.get(param, {}).get(WEIGHT_DELTA)
        return dtensors.like(param, formats.join(dtensors.local(param), dtensors.local(delta)))

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if getattr(self, "found_inf", False):
            return loss
        # Everything is checked before anything changes.
        batches = [batch for group in self.param_groups for batch in self._batches(group)]
        if batches and not self.state and all(batch.weights[0].dtype == torch.float32 for batch in batches):
            warnings.warn(
                f"{self._algorithm.optimizer_type} got only torch.float32 parameters and saves no memory on them. "
                "Cast the model with model.to(torch.bfloat16).",
                stacklevel=1,
            )
        with contextlib.ExitStack() as around:
            if batches and not self._lent:  # an engine's step is several of ours, so it does this itself
                number = max(batch.step for batch in batches)
                around.enter_context(self._meter.watching(number, self.param_groups, dtensors.total))
            for batch in batches:
                self._run(batch)
        return loss

    def _grad_factor(self, device: torch.device) -> Tensor | None:
        if self._lent:
            return None if self._lent.scale is None else self._lent.scale.to(device, torch.float32)
        loss_scale = getattr(self, "grad_scale", None)
        return None if loss_scale is None else loss_scale.to(device, torch.float32).reciprocal()

    def _batches(self, group: dict[str, Any]) -> list[Batch]:
        group.update(hyperparameters.checked(self._algorithm, group))  # schedulers write here
        batches: dict[tuple[Any, ...], Batch] = {}
        for param in group["params"]:
            grads = self._lent.grads.get(param) if self._lent else None if param.grad is None else [param.grad]
            if not grads:
                continue
            state = self.state.get(param) or {}
            # Gradients of one weight share a dtype, and the kernel refuses state that differs within a batch.
            kind = (
                param.dtype,
                grads[0].dtype,
                param.device,
                dtensors.spread_of(param),
                len(state),
                state.get("step", 0),
            )
            batch = batches.get(kind)
            if batch is None:
                hyperparameters.check_dtype(self._algorithm, group, param)
                self._check_state(param, group)
                scale = self._grad_factor(param.device)
                batch = batches[kind] = Batch(self._algorithm, group, int(kind[-1]) + 1, scale)
            batch.weights.append(param)
            for grad in grads:
                if grad.layout is not torch.strided:
                    raise RuntimeError(
                        f"{self._algorithm.optimizer_type} does not take sparse gradients, and the one of shape "
                        f"{tuple(grad.shape)} is sparse. Build the embedding with sparse=False."
                    )
                batch.grads.append((dtensors.local_like(param, grad) if kind[3] else grad).contiguous())
        return list(batches.values())

    def _check_state(self, param: Tensor, group: dict[str, Any]) -> None:
        state, algorithm = self.state.get(param, {}), self._algorithm
        wanted = state_dtypes(group["mode"], param.dtype, algorithm.moments if algorithm.second in state else ())
        keys = WEIGHT_DELTA, *algorithm.moments, DELTA_OF[algorithm.second]
        if state and wanted != {key: state[key].dtype for key in keys if key in state}:
            raise ValueError(
                f"{algorithm.optimizer_type}: a parameter's state does not fit mode {group['mode']!r} and dtype "
                f"{param.dtype}. To change either, load the state_dict into a new optimizer."
            )

    def _run(self, batch: Batch) -> None:
        params, group, spread = batch.weights, batch.group, dtensors.spread_of(batch.weights[0])
        kernel = kernels.select(params[0].device)
        dtypes = self._state_dtypes(params[0], group)
        complete = params[0] in self.state and self.state[params[0]].keys() > dtypes.keys()
        states = [self.state[param] if complete else self._complete_state(param, group) for param in params]
        own = [dtensors.local(param) for param in params] if spread else params
        batch.states = [{key: dtensors.local(value) for key, value in s.items()} for s in states] if spread else states
        batch.weights = [weight.contiguous() for weight in own]
        batch.sums = self._meter.sums_for(params[0].device, spread)
        if batch.counter is not None or (self._lent and batch.sums is not None):
            batch.cut_into(self._segments(params, spread))

        in_bf16_steps = group["arithmetic"] == "paper" or group["mode"] == "kahan"
        by_paper = in_bf16_steps and params[0].dtype == torch.bfloat16
        if batch.grads:
            (paper.update if by_paper else kernel.update)(batch)
        self.kernel = "paper" if by_paper else kernel.name
        for target, weight, state in zip(own, batch.weights, states, strict=True):
            state["step"] = batch.step
            if weight is not target:
                target.copy_(weight)

    def _segments(self, params: list[Tensor], spread: dtensors.Spread | None) -> list[Segment]:
        if self._lent:
            return [segment for param in params for segment in self._lent.segments_of(param)]
        # Without names, a parameter is known by its place, which is the same on every replica and after a resume.
        everyone = (param for group in self.param_groups for param in group["params"])
        places, part = {param: place for place, param in enumerate(everyone)}, spread.coordinates() if spread else []
        return [Segment(dtensors.local(param).numel(), counter_for(places[param], *part), True) for param in params]

    def _state_dtypes(self, param: Tensor, group: dict[str, Any]) -> dict[str, torch.dtype]:
        return state_dtypes(group["mode"], param.dtype, self._algorithm.moments_for(group))

    def _new_state(self, param: Tensor, group: dict[str, Any], present: Any = ()) -> dict[str, Any]:
        weight, dtypes = dtensors.local(param), self._state_dtypes(param, group)
        return {
            key: dtensors.like(param, kernels.zeros_like(weight, dtypes[key])) for key in dtypes if key not in present
        }

    def _complete_state(self, param: Tensor, group: dict[str, Any]) -> dict[str, Any]:
        """All of it at first, and SGD's buffer if momentum is turned on later."""
        state = self.state[param]
        state.setdefault("step", 0)
        state.update(self._new_state(param, group, state))
        return state

    @contextlib.contextmanager
    def _using_grads(
        self, grads: dict[Tensor, list[Tensor]], scale: Tensor | None, segments_of: Callable[[Tensor], list[Segment]]
    ) -> Iterator[None]:
        """Within this, `step` reads each weight's gradient from pieces where they lie, and scales it in registers."""
        self._lent = _Lent(grads, scale, segments_of)
        try:
            yield
        finally:
            self._lent = None

    def state_dict(self) -> dict[str, Any]:
        saved = super().state_dict()
        saved["state"] = {index: dtensors.gatherable(state) for index, state in saved["state"].items()}
        return {**saved, saved_state.FORMAT_KEY: saved_state.FORMAT_VERSION}

    @torch.no_grad()
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load the state of any mode, or of torch's optimizer, into this one's mode. On an error nothing changes."""
        saved_state.check_format(state_dict, "The optimizer state")
        saved_groups = state_dict["param_groups"]
        sizes, saved_sizes = ([len(group["params"]) for group in side] for side in (self.param_groups, saved_groups))
        if sizes != saved_sizes:
            raise saved_state.CheckpointError(
                f"The optimizer state has groups of {saved_sizes} parameters, and this optimizer {sizes}. "
                "It belongs to another model."
            )
        groups, states, rounded = [], {}, set()
        uncast: dict[Tensor, dict[str, Tensor]] = {}  # torch would cast these to their parameter's dtype
        for group, saved_group in zip(self.param_groups, saved_groups, strict=True):
            saved_state.check_algorithm(self._algorithm, saved_group, "The optimizer state")
            groups.append({**group, **saved_state.saved_hyperparameters(saved_group), "params": saved_group["params"]})
            for param, index in zip(group["params"], saved_group["params"], strict=True):
                if saved := state_dict["state"].get(index):
                    saved_state.check_state(self._algorithm, saved, param.numel(), f"The state of parameter {index}")
                    saved_state.check_not_cast(saved, saved_group, f"The state of parameter {index}")
                    state = self._new_state(param, groups[-1])
                    rounded |= _fill(state, saved, param)
                    uncast[param] = {key: state.pop(key) for key in list(state) if state[key].dtype != param.dtype}
                    states[index] = {"step": saved_state.saved_step(saved, saved_group), **state}

        def add_uncast(_: Any) -> None:
            for param, tensors in uncast.items():
                self.state[param].update(tensors)

        with self.register_load_state_dict_post_hook(add_uncast, prepend=True):
            super().load_state_dict({"state": states, "param_groups": groups})
        saved_state.announce(rounded)


def _fill(state: dict[str, Tensor], saved: dict[str, Any], param: Tensor) -> set[str]:
    target, source = ({key: dtensors.local_like(param, side[key]) for key in side} for side in (state, saved))
    return saved_state.restore(target, source) | saved_state.restore_delta(dtensors.local(param), target, source)
