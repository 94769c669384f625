"""What CollageAdamW and CollageSGD share: the step, and the way to their state."""

import collections
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn import Parameter
from torch.optim.optimizer import ParamsT

from ds_collage._eager import never_compiled
from ds_collage.optim import dtensors, hyperparameters, kernels, paper, saved_state, state_dicts
from ds_collage.optim.algorithms import Algorithm
from ds_collage.optim.batch import Batch, Segment
from ds_collage.optim.dither import counter_for
from ds_collage.optim.entries import Entries
from ds_collage.optim.metrics import Meter
from ds_collage.optim.overlap import Overlaps
from ds_collage.optim.state import Record, WeightState, count_steps, put_in_order, steps_taken
from ds_collage.storage.modes import WEIGHT, WEIGHT_DELTA, state_dtypes, value_of, window

Group = dict[str, Any]


class Range(NamedTuple):
    """Consecutive elements of a flat weight, and the parameters of the model that they belong to."""

    elements: slice
    segments: list[Segment]


class Update(NamedTuple):
    """A weight, or a range of it, and the pieces of gradient that cover it end to end."""

    weight: Tensor
    grads: list[Tensor]
    range: Range | None = None


@dataclass
class _Alike:
    """Updates that one kernel call can serve."""

    weights: list[Tensor] = field(default_factory=list)
    states: list[Any] = field(default_factory=list)
    grads: list[list[Tensor]] = field(default_factory=list)
    ranges: list[Range | None] = field(default_factory=list)

    def one_by_one(self) -> list["_Alike"]:
        rows = zip(self.weights, self.grads, self.ranges, strict=True)
        return [_Alike([weight], [None], [grads], [part]) for weight, grads, part in rows]


class EngineStep:
    """A closure with which an engine runs its own updates inside `step`, where hooks and schedulers expect them."""

    def __init__(self, run: Callable[[], None]) -> None:
        self._run, self.done = run, False

    def __call__(self) -> Any:
        if not self.done:
            self.done = True
            self._run()


class CollageOptimizer(torch.optim.Optimizer):
    kernel: str | None = None
    _algorithm: ClassVar[Algorithm]
    _in_engine = False
    # GradScaler then sets grad_scale and found_inf, and leaves the gradients as they are.
    _step_supports_amp_scaling = True

    def __init__(self, params: ParamsT, defaults: dict[str, Any], metrics_interval: int) -> None:
        self._meter = Meter(hyperparameters.checked_interval(self._algorithm, metrics_interval))
        self._records: dict[Tensor, Record] = {}
        self._overlaps, self._entries = Overlaps(), Entries()
        given: Any = params if isinstance(params, Tensor) else list(params)  # torch refuses a tensor
        super().__init__(given, {**defaults, **hyperparameters.checked(self._algorithm, defaults)})
        if not isinstance(given[0], dict):  # the user's own dicts must remain the groups, as they do in torch
            self.param_groups = [hyperparameters.ParamGroup(self.param_groups[0], self.defaults)]
        # Here, so that no rank compiles while the others wait for it in a step. Weights on the host may yet move.
        for device in {param.device for group in self.param_groups for param in group["params"]}:
            if device.type == ("cuda" if torch.cuda.is_available() else "cpu"):
                kernels.select(device)

    def __getstate__(self) -> dict[str, Any]:
        self._entries.write_back()
        return {**super().__getstate__(), "_meter": self._meter, "_records": self._records, "kernel": self.kernel}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.param_groups = [hyperparameters.ParamGroup(group, self.defaults) for group in self.param_groups]
        for name, make in {"_meter": Meter, "_records": dict, "_overlaps": Overlaps, "_entries": Entries}.items():
            vars(self).setdefault(name, make())  # a pickle need not have it
        for weight in self._records.keys() & self.state.keys() if "_records" in state else ():
            self.state[weight] = WeightState(self.state[weight], self._records[weight])

    @property
    def metrics(self) -> dict[str, float] | None:
        """Those of the last measured step, or None before the first."""
        return self._meter.latest

    def add_param_group(self, param_group: Group) -> None:
        if self._in_engine:
            raise RuntimeError(hyperparameters.too_late(self._algorithm, "A parameter group was added"))
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        hyperparameters.check_extra_keys(self._algorithm, group)
        group.update(hyperparameters.checked(self._algorithm, group))
        hyperparameters.remove_idle_switches(group)
        for param in group["params"]:
            if param.requires_grad:
                hyperparameters.check_dtype(self._algorithm, group, param)
        self.param_groups.append(group)

    @never_compiled
    @torch.no_grad()
    def full_precision(self, param: Tensor) -> Tensor:
        """The weight plus its δ, as a new fp32 tensor."""
        if param not in self.state and not any(param is own for group in self.param_groups for own in group["params"]):
            raise ValueError(
                f"{self._algorithm.optimizer_type}.full_precision: this parameter is not one of the optimizer's. "
                "Under ZeRO, which partitions δ, use deepspeed.utils.safe_get_full_fp32_param."
            )
        self._entries.write_back()
        stored = {WEIGHT: dtensors.local(param)}
        if (delta := self._delta_of(param)) is not None:
            stored[WEIGHT_DELTA] = dtensors.local(delta).to(stored[WEIGHT].device)
        return dtensors.like(param, value_of(stored, WEIGHT))

    @never_compiled
    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        self._refuse_graph_capture()
        self._entries.write_back()
        if isinstance(closure, EngineStep):
            return closure()
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if not getattr(self, "found_inf", False):
            self._step_on_own_gradients()
        return loss

    def _refuse_graph_capture(self) -> None:
        if torch.cuda.is_available() and torch.cuda.is_current_stream_capturing():
            raise RuntimeError(
                f"Attempting CUDA graph capture of step() for {self._algorithm.optimizer_type}, which is not "
                "capturable: every replay would repeat this step's rate and bias correction. Capture the forward and "
                "backward passes only, and call step() between replays."
            )

    def _step_on_own_gradients(self) -> None:
        # Everything is checked before anything changes.
        self._check_hyperparameters()
        batches = []
        for group in self.param_groups:
            updates = ((param, [grad], None) for param in group["params"] if (grad := param.grad) is not None)
            batches += [(group, alike) for alike in self._sorted(group, updates)]
        if not batches:
            return
        firsts = [alike.weights[0] for _, alike in batches]
        if not self._records and all(weight.dtype == torch.float32 for weight in firsts):
            warnings.warn(
                f"{self._algorithm.optimizer_type} got only torch.float32 parameters and saves no memory on them. "
                "Cast the model with model.to(torch.bfloat16).",
                stacklevel=1,
            )
        loss_scale = getattr(self, "grad_scale", None)
        scale = None if loss_scale is None else loss_scale.float().reciprocal()
        number = 1 + max(steps_taken(self.state.get(weight)) for weight in firsts)
        with self._meter.watching(number, self.param_groups, dtensors.total):
            for group, alike in batches:
                self._run(group, alike, scale, count=True)

    def _check_hyperparameters(self) -> None:
        for group in self.param_groups:
            group.update(hyperparameters.checked_again(self._algorithm, group))

    def _update(self, group: Group, updates: Iterable[Update], scale: Tensor | None) -> None:
        """For an engine. The ranges of a weight may come in any order; `_count_step` follows the last of them."""
        for alike in self._sorted(group, updates):
            self._run(group, alike, scale, count=False)

    def _count_step(self, weights: Iterable[Tensor]) -> None:
        weights = list(weights)
        count_steps(weights, [self.state[weight] for weight in weights])

    def _sorted(self, group: Group, updates: Iterable[tuple[Tensor, list[Tensor], Range | None]]) -> list[_Alike]:
        by_kind: dict[tuple[Any, ...], _Alike] = collections.defaultdict(_Alike)
        state_of, read, strided = self.state.get, dict.get, torch.strided  # this loop may see thousands of weights
        last_kind, alike = None, _Alike()
        for weight, grads, part in updates:
            grad, state = grads[0], state_of(weight)
            if grad.layout is not strided:
                raise RuntimeError(
                    f"{self._algorithm.optimizer_type} does not take sparse gradients, and the one of shape "
                    f"{tuple(grad.shape)} is sparse. Build the embedding with sparse=False."
                )
            spread = None if type(weight) is Parameter else dtensors.spread_of(weight)
            steps = int(read(state, "step", 0)) if state else 0
            kind = weight.dtype, grad.dtype, weight.is_cpu or weight.device, spread, steps
            if kind != last_kind:
                last_kind, alike = kind, by_kind[kind]
            alike.weights.append(weight)
            alike.states.append(state)
            alike.grads.append(grads)
            alike.ranges.append(part)
        for alike in by_kind.values():
            hyperparameters.check_dtype(self._algorithm, group, alike.weights[0])
            self._record_for(alike.weights[0], group)
        return list(by_kind.values())

    def _run(self, group: Group, alike: _Alike, scale: Tensor | None, count: bool) -> None:
        params, spread = alike.weights, dtensors.spread_of(alike.weights[0])
        own = [dtensors.local(param) for param in params] if spread else params
        if len(own) > 1 and self._overlaps.among(own):
            for alone in alike.one_by_one():
                self._run(group, alone, scale, count)
            return
        states, device = self._states_in_order(alike, group), own[0].device
        contiguous = own if all(map(Tensor.is_contiguous, own)) else [weight.contiguous() for weight in own]
        batch = Batch(self._algorithm, group, steps_taken(states[0]) + 1, _signed(scale, group, device))
        batch.weights, batch.sums = contiguous, self._meter.sums_for(device, spread)
        batch.states = [{key: dtensors.local(s[key]) for key in s} for s in states] if spread else [*states]
        batch.grads = [grad for grads in alike.grads for grad in grads]
        if spread:
            batch.grads = list(map(dtensors.local_like, params, batch.grads))
        if not all(map(Tensor.is_contiguous, batch.grads)):
            batch.grads = [grad.contiguous() for grad in batch.grads]
        if alike.ranges[0]:
            _narrow(batch, [part for part in alike.ranges if part])
        elif batch.is_compact:
            if spread:
                batch.cut_into([Segment(own[i].numel(), dtensors.first_place(p), True) for i, p in enumerate(params)])
        elif batch.counter is not None:
            batch.cut_into(self._segments(params, spread))

        by_paper, kernel = paper.applies(group, params[0].dtype), kernels.select(device)
        if batch.grads:
            (paper.update if by_paper else kernel.update)(batch)
        self.kernel = "paper" if by_paper else kernel.name
        for target, weight in zip(own, contiguous, strict=True) if contiguous is not own else ():
            target.copy_(weight)
        if count:
            count_steps(params, states)

    def _segments(self, params: list[Tensor], spread: dtensors.Spread | None) -> list[Segment]:
        # Without names, a parameter is known by its place, which is the same on every replica and after a resume.
        everyone = (param for group in self.param_groups for param in group["params"])
        places, part = {param: place for place, param in enumerate(everyone)}, spread.coordinates() if spread else []
        return [Segment(dtensors.local(param).numel(), counter_for(places[param], *part), True) for param in params]

    def _state_dtypes(self, weight: Tensor, group: Mapping[str, Any]) -> dict[str, torch.dtype]:
        return state_dtypes(group["mode"], weight.dtype, self._algorithm.moments_for(group))

    def _delta_of(self, weight: Tensor) -> Tensor | None:
        delta, record = (self.state.get(weight) or {}).get(WEIGHT_DELTA), self._records.get(weight)
        return record.delta if delta is None and record else delta

    def _record_for(self, weight: Tensor, group: Group) -> Record:
        record, moments = self._records.get(weight) or Record(group["mode"], weight.dtype), self._algorithm.moments
        if state_dtypes(record.mode, record.dtype, moments) != state_dtypes(group["mode"], weight.dtype, moments):
            raise ValueError(
                f"{self._algorithm.optimizer_type}: a parameter's state does not fit mode {group['mode']!r} and dtype "
                f"{weight.dtype}. To change either, load the state_dict into a new optimizer."
            )
        return record

    def _state_in_order(self, weight: Tensor, group: Group) -> WeightState:
        record = self._records[weight] = self._record_for(weight, group)
        state = self.state.get(weight)
        if type(state) is not WeightState or state.record is not record:
            state = self.state[weight] = WeightState(state or (), record)
        put_in_order(state, weight, self._state_dtypes(weight, group))
        return state

    def _states_in_order(self, alike: _Alike, group: Group) -> list[WeightState]:
        """The first weight stands for all in what nothing notices: a move, or momentum turned on."""
        first, weight = alike.states[0] or {}, alike.weights[0]
        device, keys = dtensors.local(weight).device, self._state_dtypes(weight, group)
        as_before = all(getattr(dtensors.local(first.get(key)), "device", None) == device for key in keys)
        return [
            state
            if as_before and type(state) is WeightState and state.in_order
            else self._state_in_order(weight, group)
            for weight, state in zip(alike.weights, alike.states, strict=True)
        ]

    def state_dict(self) -> dict[str, Any]:
        self._entries.write_back()
        with self.register_state_dict_post_hook(state_dicts.finish_saved, prepend=True):
            return super().state_dict()

    @torch.no_grad()
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load the state of any mode, or of torch's optimizer, into this one's mode. On an error nothing changes."""
        self._entries.write_back()
        load = state_dicts.Load()
        # Inside the user's own hooks, which so see the state as it was saved, and as it ends up.
        with (
            self.register_load_state_dict_pre_hook(load.convert),
            self.register_load_state_dict_post_hook(load.install, prepend=True),
        ):
            super().load_state_dict(state_dict)
        saved_state.announce(load.rounded)


def _signed(scale: Tensor | None, group: Group, device: torch.device) -> Tensor | None:
    if scale is None:
        return torch.full((), -1.0, dtype=torch.float32, device=device) if group.get("maximize") else None
    scale = scale.to(device, torch.float32)
    return -scale if group.get("maximize") else scale


def _narrow(batch: Batch, ranges: list[Range]) -> None:
    batch.weights = list(batch.weights)
    for index, (elements, _) in enumerate(ranges):
        if (weight := batch.weights[index]).numel() != elements.stop - elements.start:
            batch.weights[index], batch.states[index] = weight.view(-1)[elements], window(batch.states[index], elements)
    if batch.counter is not None or batch.sums is not None:
        batch.cut_into([segment for _, segments in ranges for segment in segments])
