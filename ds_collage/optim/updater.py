"""Applies gradients to weights: the whole interface between an optimizer and the ZeRO code."""

import collections
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

from ds_collage._errors import warn
from ds_collage.optim import dtensors, hyperparameters, kernels, paper
from ds_collage.optim.algorithms import Algorithm
from ds_collage.optim.batch import Batch, Segment, segment_table
from ds_collage.optim.dither import rng_offset_for
from ds_collage.optim.metrics import Meter
from ds_collage.optim.state import Record, WeightState, count_steps, repair_state, steps_taken
from ds_collage.storage.modes import WEIGHT_DELTA, window

Group = dict[str, Any]
_MAX_CACHED_OVERLAPS = 256


class Range(NamedTuple):
    """Consecutive elements of a flat weight, and the parameters of the model that they belong to."""

    elements: slice
    segments: np.ndarray  # a segment_table


class Update(NamedTuple):
    """A weight, or a range of it, and the pieces of gradient that cover it end to end."""

    weight: Tensor
    grads: list[Tensor]
    range: Range | None = None


@dataclass
class _TensorGroup:
    """Updates with the same dtypes, device, sharding and step count, which one kernel call can apply."""

    weights: list[Tensor] = field(default_factory=list)
    states: list[Any] = field(default_factory=list)
    grads: list[list[Tensor]] = field(default_factory=list)
    ranges: list[Range | None] = field(default_factory=list)


class Updater:
    """A view of a CollageOptimizer. It keeps nothing itself, so it stays valid if the optimizer's state is replaced."""

    def __init__(self, optimizer: Any) -> None:
        self._optimizer = optimizer
        self.meter: Meter = optimizer._meter

    def algorithm(self, group: Group) -> Algorithm:
        return self._optimizer._algorithm_of(group)

    def lock_param_groups(self) -> None:
        """Makes add_param_group an error, once an engine has laid out the weights."""
        self._optimizer._in_engine = True

    def check_hyperparameters(self) -> None:
        for group in self._optimizer.param_groups:
            group.update(hyperparameters.checked_again(self.algorithm(group), group))

    def update(self, group: Group, updates: Iterable[Update], grad_scale: Tensor | None) -> None:
        """Applies the updates. A weight's ranges may come in any order; call `finish_step` after the last."""
        for tensors in self._group_tensors(group, updates):
            self._run_kernel(group, tensors, grad_scale, count_step=False)

    def finish_step(self, weights: list[Tensor]) -> None:
        count_steps(weights, [self._optimizer.state[weight] for weight in weights])

    @property
    def records(self) -> dict[Tensor, Record]:
        return self._optimizer._records

    def params(self) -> list[tuple[Group, Tensor]]:
        return [(group, param) for group in self._optimizer.param_groups for param in group["params"]]

    def write_back(self) -> None:
        """Carries over what has been written into the copies in an earlier state_dict."""
        self._optimizer._entries.write_back()

    def state_dtypes(self, weight: Tensor, group: Group) -> dict[str, torch.dtype]:
        algorithm, narrow = self.algorithm(group), getattr(self.records.get(weight), "narrow", False)
        return algorithm.state_dtypes(group["mode"], weight.dtype, algorithm.moments_for(group), narrow)

    def delta(self, weight: Tensor) -> Tensor | None:
        """Returns the weight's δ, even if the user has cleared its entry. After a load of the weight, it is a copy."""
        delta, record = (self._optimizer.state.get(weight) or {}).get(WEIGHT_DELTA), self.records.get(weight)
        delta = record.delta if delta is None and record else delta
        if record and record.pending and delta is not None:
            delta = delta.clone()
            record.pending.apply(dtensors.flat(weight), dtensors.flat(delta))
        return delta

    def ensure_state(self, weight: Tensor, group: Group) -> WeightState:
        """Creates any missing state, and converts what has another dtype, device or layout than the mode needs."""
        record = self.records[weight] = self._checked_record(weight, group)
        state = self._optimizer.state.get(weight)
        if type(state) is not WeightState or state.record is not record:
            state = self._optimizer.state[weight] = WeightState(state or (), record)
        repair_state(state, weight, self.state_dtypes(weight, group))
        return state

    def step_without_engine(self, grad_scale: Tensor | None) -> None:
        """Updates every parameter from its own `.grad`. Everything is checked before anything changes."""
        optimizer, work = self._optimizer, []
        self.check_hyperparameters()
        for group in optimizer.param_groups:
            updates = ((param, [grad], None) for param in group["params"] if (grad := param.grad) is not None)
            work += [(group, tensors) for tensors in self._group_tensors(group, updates)]
        if not work:
            return
        firsts = [tensors.weights[0] for _, tensors in work]
        if not self.records and all(weight.dtype == torch.float32 for weight in firsts):
            warn(
                f"{type(optimizer).__name__} got only torch.float32 parameters and saves no memory on them. "
                "Cast the model with model.to(torch.bfloat16)."
            )
        step = 1 + max(steps_taken(optimizer.state.get(weight)) for weight in firsts)
        with self.meter.measuring(step, optimizer.param_groups, dtensors.total):
            if of_matrices := [group for group in optimizer.param_groups if self.algorithm(group).orthogonalizes]:
                optimizer._step_matrices(of_matrices, grad_scale)
            for group, tensors in work:
                if not self.algorithm(group).orthogonalizes:
                    self._run_kernel(group, tensors, grad_scale, count_step=True)

    def _checked_record(self, weight: Tensor, group: Group) -> Record:
        record = self.records.get(weight) or Record(group["mode"], weight.dtype)
        algorithm = self.algorithm(group)
        wanted = algorithm.state_dtypes(group["mode"], weight.dtype, algorithm.moments, record.narrow)
        if algorithm.state_dtypes(record.mode, record.dtype, algorithm.moments, record.narrow) != wanted:
            raise ValueError(
                f"{algorithm.optimizer_type}: a parameter's state does not fit mode {group['mode']!r} and dtype "
                f"{weight.dtype}. To change either, load the state_dict into a new optimizer."
            )
        return record

    def _group_tensors(self, group: Group, updates: Iterable[tuple[Any, ...]]) -> list[_TensorGroup]:
        by_kind: dict[tuple[Any, ...], _TensorGroup] = collections.defaultdict(_TensorGroup)
        state_of, read, strided = self._optimizer.state.get, dict.get, torch.strided  # looked up once, for speed
        record_of, fp32 = self.records.get, torch.float32
        last_kind, tensors = None, _TensorGroup()
        for weight, grads, part in updates:
            grad, state = grads[0], state_of(weight)
            if grad.layout is not strided:
                raise RuntimeError(
                    f"{self.algorithm(group).optimizer_type} does not take sparse gradients, and the one of shape "
                    f"{tuple(grad.shape)} is sparse. Build the embedding with sparse=False."
                )
            sharding = None if type(weight) is Parameter else dtensors.sharding_of(weight)
            steps = int(read(state, "step", 0)) if state else 0
            dtype = weight.dtype
            narrow = dtype is fp32 and getattr(record_of(weight), "narrow", False)
            kind = dtype, narrow, grad.dtype, weight.is_cpu or weight.device, sharding, steps
            if kind != last_kind:
                last_kind, tensors = kind, by_kind[kind]
            tensors.weights.append(weight)
            tensors.states.append(state)
            tensors.grads.append(grads)
            tensors.ranges.append(part)
        for tensors in by_kind.values():
            hyperparameters.check_dtype(self.algorithm(group), group, tensors.weights[0])
            self._checked_record(tensors.weights[0], group)
        return list(by_kind.values())

    def _valid_states(self, tensors: _TensorGroup, group: Group) -> list[WeightState]:
        # A WeightState cannot notice a moved weight or momentum turned on, so the first weight is checked for all.
        first, weight = tensors.states[0] or {}, tensors.weights[0]
        device, keys = dtensors.local(weight).device, self.state_dtypes(weight, group)
        unchanged = all(getattr(dtensors.local(first.get(key)), "device", None) == device for key in keys)
        return [
            state if unchanged and type(state) is WeightState and state.is_valid else self.ensure_state(weight, group)
            for weight, state in zip(tensors.weights, tensors.states, strict=True)
        ]

    def _share_memory(self, weights: list[Tensor]) -> bool:
        cache, addresses = self._optimizer._overlaps, hash(tuple(map(Tensor.data_ptr, weights)))
        if addresses not in cache:
            if len(cache) >= _MAX_CACHED_OVERLAPS:
                cache.clear()
            extents = sorted(_address_range(weight) for weight in weights if weight.numel())
            cache[addresses] = any(start < end for (_, end), (start, _) in itertools.pairwise(extents))
        return cache[addresses]

    def _run_kernel(self, group: Group, tensors: _TensorGroup, scale: Tensor | None, count_step: bool) -> None:
        params, sharding = tensors.weights, dtensors.sharding_of(tensors.weights[0])
        local = [dtensors.local(param) for param in params] if sharding else params
        if len(local) > 1 and self._share_memory(local):  # in one call, threads would overwrite each other's results
            for weight, grads, part in zip(params, tensors.grads, tensors.ranges, strict=True):
                self._run_kernel(group, _TensorGroup([weight], [None], [grads], [part]), scale, count_step)
            return
        states, device = self._valid_states(tensors, group), local[0].device
        contiguous = local if all(map(Tensor.is_contiguous, local)) else [weight.contiguous() for weight in local]
        scale = None if self.algorithm(group).orthogonalizes else _signed(scale, group, device)
        batch = Batch(self.algorithm(group), group, steps_taken(states[0]) + 1, scale)
        batch.weights, batch.states, batch.sums = contiguous, [*states], self.meter.sums_for(device, sharding)
        batch.grads = [*itertools.chain.from_iterable(tensors.grads)]
        if sharding:
            batch.states = [{key: dtensors.local(state[key]) for key in state} for state in states]
            batch.grads = list(map(dtensors.local_like, params, batch.grads))
        # Only a ZeRO shard has more gradients than weights, and its pieces are flat.
        if len(batch.grads) <= len(params) and not all(map(Tensor.is_contiguous, batch.grads)):
            batch.grads = [grad.contiguous() for grad in batch.grads]
        if tensors.ranges[0]:
            _narrow(batch, [part for part in tensors.ranges if part])
        elif batch.is_compact and sharding:
            segments = (Segment(dtensors.local(p).numel(), dtensors.flat_offset(p), True) for p in params)
            batch.segments = segment_table(segments)
        elif batch.rng_offset is not None and not batch.is_compact:
            batch.segments = segment_table(self._segments(params, sharding))

        by_paper, kernel = paper.applies(group, params[0].dtype), kernels.select(device)
        if batch.grads:
            (paper.update if by_paper else kernel.update)(batch)
        self._optimizer.kernel = "paper" if by_paper else kernel.name
        if contiguous is not local:
            for target, weight in zip(local, contiguous, strict=True):
                target.copy_(weight)
        if count_step:
            count_steps(params, states)

    def _segments(self, params: list[Tensor], sharding: dtensors.Sharding | None) -> list[Segment]:
        # Without names, a parameter's random bits follow its index, which is the same on replicas and after a resume.
        all_params = (param for group in self._optimizer.param_groups for param in group["params"])
        index_of = {param: index for index, param in enumerate(all_params)}
        coordinates = sharding.coordinates() if sharding else []
        return [Segment(dtensors.local(p).numel(), rng_offset_for(index_of[p], *coordinates), True) for p in params]


def _address_range(weight: Tensor) -> tuple[int, int]:
    elements = 1 + sum((size - 1) * stride for size, stride in zip(weight.shape, weight.stride(), strict=True))
    return weight.data_ptr(), weight.data_ptr() + elements * weight.element_size()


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
    if batch.rng_offset is not None or batch.sums is not None:
        batch.segments = np.concatenate([segments for _, segments in ranges])
