"""The entries of `optimizer.state`. Users may zero, replace, move or delete them, and the next step repairs them."""

import collections
import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ds_collage.optim import dtensors, kernels, saved_state
from ds_collage.storage import codes
from ds_collage.storage.modes import DELTA_OF, WEIGHT_DELTA

_ALIGNED_ELEMENTS = 8  # kPerThread in cuda_kernels.cu


class _StepCount(int):
    """`state["step"]`: an int that also has the methods of torch's tensor there, such as `item` and `zero_`."""

    state: dict[str, Any]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        tensor = torch.tensor(int(self), device="cpu")
        if not name.endswith("_"):
            return getattr(tensor, name)

        def in_place(*args: Any, **kwargs: Any) -> Any:
            self.state["step"] = int(getattr(tensor.float(), name)(*args, **kwargs))
            return self.state["step"]

        return in_place

    def __reduce_ex__(self, protocol: Any) -> Any:
        return int, (int(self),)


@dataclass
class Record:
    """What is known of a weight beyond its entry in `optimizer.state`, and survives clearing that."""

    mode: str
    dtype: torch.dtype
    # δ is part of the weight: whoever clears the state means to reset the moments.
    delta: Tensor | None = None
    weight_version: int = 0  # after our last step
    coded: bool = False  # whether the state has held the codes of a compact mode
    # The rest is for a job with DS_COLLAGE and no engine.
    narrow: bool = False  # an fp32 weight that has the mode's moments
    is_watched: bool = False  # hooks see each load of the weight, so δ is kept whatever the optimizer loads
    pending: Any = None  # a PendingWrite: a load of the weight that may yet be undone
    unfolded: Tensor | None = None  # a δ that was loaded for an fp32 weight, whose upper half may yet be loaded
    awaited: str | None = None  # WEIGHT or WEIGHT_DELTA, if the other one has been loaded since the last step


def _invalidating(change: Any) -> Callable[..., Any]:
    @functools.wraps(change)
    def method(state: "WeightState", *args: Any, **kwargs: Any) -> Any:
        result = change(state, *args, **kwargs)
        state.is_valid = False
        state.record.delta = state.get(WEIGHT_DELTA, state.record.delta)  # a δ that was moved frees the old one
        return result

    return method


class WeightState(dict[str, Any]):
    """One weight's entry. Any change clears `is_valid`, so that a step need not inspect every tensor."""

    __slots__ = ("__weakref__", "is_valid", "record")

    def __init__(self, entries: Any = (), record: Record | None = None) -> None:
        super().__init__(entries)
        self.record, self.is_valid = record or Record("", torch.float32), False

    __setitem__, __delitem__, __ior__ = map(_invalidating, (dict.__setitem__, dict.__delitem__, dict.__ior__))
    clear, pop, popitem = map(_invalidating, (dict.clear, dict.pop, dict.popitem))
    setdefault, update = map(_invalidating, (dict.setdefault, dict.update))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return collections.OrderedDict, (), None, None, iter(self.items())  # which weights_only=True can load

    def __getitem__(self, key: str) -> Any:
        value = super().__getitem__(key)
        if key != "step" or not isinstance(value, int):
            return value
        count = _StepCount(value)
        count.state = self
        return count

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key == "step" and key in self else super().get(key, default)


def count_steps(weights: Iterable[Tensor], states: Iterable[WeightState]) -> None:
    read, write = dict.get, dict.__setitem__  # skips WeightState's checks, which are slow for thousands of weights
    for weight, state in zip(weights, states, strict=True):
        write(state, "step", read(state, "step", 0) + 1)
        state.record.weight_version = weight._version


def steps_taken(state: dict[str, Any] | None) -> int:
    return int(dict.get(state, "step", 0)) if state else 0


def _lead(tensor: Tensor) -> int:
    """Returns how many elements a tensor on a GPU starts past a point where the kernel's wide accesses are aligned."""
    if tensor.is_cpu or dtensors.sharding_of(tensor):
        return 0
    return tensor.data_ptr() // tensor.element_size() % _ALIGNED_ELEMENTS


def new_tensor(weight: Tensor, dtype: torch.dtype, zeroed: bool = True) -> Tensor:
    """Returns contiguous zeros with the weight's shape, device and sharding.

    A GPU's fast path needs all arrays aligned at the same elements, and ZeRO's partitions start anywhere. So the zeros
    start as many elements past an aligned address as the weight does.
    """
    if lead := _lead(weight):
        return weight.new_zeros(lead + weight.numel(), dtype=dtype)[lead:].view(weight.shape).data
    tensor = torch.empty_like(weight, dtype=dtype, memory_format=torch.contiguous_format, requires_grad=False)
    kernels.advise_huge_pages(dtensors.local(tensor))
    if zeroed:
        dtensors.local(tensor).zero_()
    return tensor


def _fits(tensor: Any, weight: Tensor, dtype: torch.dtype) -> bool:
    if not isinstance(tensor, Tensor) or (tensor.dtype, tensor.shape) != (dtype, weight.shape):
        return False
    part, same_sharding = dtensors.local(tensor), dtensors.sharding_of(tensor) == dtensors.sharding_of(weight)
    return same_sharding and part.device == dtensors.local(weight).device and part.is_contiguous()


@torch.no_grad()
def repair_state(state: WeightState, weight: Tensor, dtypes: Mapping[str, torch.dtype]) -> None:
    """Creates missing state as zeros, and converts state of another dtype, device or layout."""
    if state.get(WEIGHT_DELTA) is None and state.record.delta is not None:
        state[WEIGHT_DELTA] = state.record.delta
    invalid = {key for key, dtype in dtypes.items() if not _fits(state.get(key), weight, dtype)}
    invalid |= {DELTA_OF[key] for key in invalid if DELTA_OF.get(key) in dtypes}
    invalid |= {key for key in dtypes if DELTA_OF.get(key) in invalid}
    if dtypes.get(codes.FIRST) == torch.uint8 and invalid & {codes.FIRST, codes.SECOND}:  # they are encoded together
        invalid |= {codes.FIRST, codes.SECOND}
    given = {key: dtensors.local_like(weight, state[key]) for key in invalid if state.get(key) is not None}
    own = dtensors.local(weight)
    for key, value in given.items():
        if not isinstance(value, Tensor) or value.numel() != own.numel():
            raise ValueError(
                f"The optimizer's state has {key} in shape {tuple(getattr(value, 'shape', ()))} for a parameter of "
                f"shape {tuple(own.shape)}. After resizing a parameter, make a new optimizer."
            )
        if state.record.coded and key != WEIGHT_DELTA and value.dtype != dtypes[key] and value.any():
            raise ValueError(
                f"{key} in the optimizer's state has become {value.dtype}, but mode {state.record.mode} stores "
                "it encoded, so it can only be zeroed. To set a moment, use load_state_dict, or under an "
                "engine deepspeed.utils.safe_set_full_optimizer_state."
            )
    fresh = {key: new_tensor(weight, dtypes[key]) for key in dtypes if key in invalid}
    target = {key: dtensors.local(tensor) for key, tensor in fresh.items()}
    saved_state.restore(target, given)
    saved_state.restore_delta(own, target, given)
    state.update({"step": steps_taken(state), **fresh})
    for key in dtypes:
        if _lead(state[key]) != _lead(weight):  # as after a trip to the host. One at a time, to keep the peak low.
            state[key] = new_tensor(weight, dtypes[key]).copy_(state[key])
    state.is_valid, state.record.coded = True, codes.is_coded(dict.get(state, codes.FIRST))
