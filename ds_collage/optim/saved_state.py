"""Saved optimizer state: its format version, and conversion between the modes and stock optimizers."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ds_collage._errors import CheckpointError, warn
from ds_collage._version import __version__
from ds_collage.optim import algorithms, dtensors, hyperparameters
from ds_collage.optim.algorithms import Algorithm
from ds_collage.storage import codes, formats, modes
from ds_collage.storage.modes import DELTA_OF, MODES, SLOTS, VALUES, WEIGHT, WEIGHT_DELTA, is_code, value_of

FORMAT_KEY = "collage_format"
# Each version has added to the one before, so none needs a migration.
FORMAT_VERSION = 5  # of a state dict, and of an engine's files
NEWEST_FORMAT = 6  # of the checkpoints that the Trainer and Accelerate write without an engine
FIRST_WITH_CHECKSUMS = 3
VERSION_KEY = "collage_version"
WRITTEN_BY = {FORMAT_KEY: FORMAT_VERSION, VERSION_KEY: __version__}


def check_format(saved: Mapping[str, Any], source: object) -> None:
    version = saved.get(FORMAT_KEY, FORMAT_VERSION)
    if not isinstance(version, int) or not 1 <= version <= NEWEST_FORMAT:
        writer = f"version {saved[VERSION_KEY]}" if VERSION_KEY in saved else "a newer version"
        raise CheckpointError(
            f"{source} has format version {version!r}, and ds-collage {__version__} reads formats up to "
            f"{NEWEST_FORMAT}. It comes from {writer}: upgrade ds-collage."
        )


def check_algorithm(algorithm: Algorithm, saved_group: Mapping[str, Any], source: object) -> None:
    name = saved.name if (saved := algorithms.of_saved(saved_group)) else saved_group.get(algorithms.NAME_KEY)
    if name not in (algorithm.name, None):
        raise CheckpointError(
            f"{source} is for {name}, not for {algorithm.name}. Load the weights only; with an engine, "
            "load_optimizer_states=False keeps their δ."
        )


def check_state(algorithm: Algorithm, saved: Mapping[str, Any], size: int, source: object) -> None:
    """Raises unless the saved state suits the algorithm and the size. A parameter without gradients has none."""
    held = {key for key, value in saved.items() if isinstance(value, Tensor | Mapping) and key != "step"}
    allowed = {WEIGHT_DELTA, *algorithm.moments, DELTA_OF[algorithm.moments[-1]]}
    is_complete = held <= {WEIGHT_DELTA} or algorithm.moments_need or held >= set(algorithm.moments)
    if not is_complete or held.intersection([*SLOTS, "max_exp_avg_sq"]) - allowed:
        raise CheckpointError(
            f"{source} holds the state {sorted(saved)}, which {algorithm.name} cannot use. Load the weights only."
        )
    for key in held.intersection(SLOTS):
        if saved[key].numel() != size:
            raise CheckpointError(
                f"{source} holds {key} with {saved[key].numel()} elements where {size} are needed. "
                "It belongs to another model."
            )


def check_not_cast(saved: Mapping[str, Any], saved_group: Mapping[str, Any], source: object) -> None:
    """Raises if the state has been ruined by a cast, as when torch.distributed.checkpoint reads into other dtypes."""
    if (mode := saved_group.get("mode")) not in MODES:
        return
    for key, dtype in modes.state_dtypes(mode, torch.bfloat16, algorithms.ADAMW.moments).items():
        found = getattr(saved.get(key), "dtype", dtype)
        holds_it = found in (dtype, torch.float32) or (dtype, found) == (torch.int16, torch.int32)
        if not holds_it and not (dtype.is_floating_point and found.is_floating_point):
            raise CheckpointError(
                f"{source} was saved in mode {mode!r} and has been cast to {found}, as torch.distributed.checkpoint "
                f"does, which ruins {'δ' if key == WEIGHT_DELTA else key}. Load it into a new optimizer of that mode, "
                "and load that one's state_dict here."
            )


def saved_step(saved: Mapping[str, Any], saved_group: Mapping[str, Any]) -> int:
    """Returns the step count. FusedAdam keeps it in the group. torch's SGD has none, only a buffer after a step."""
    return int(saved.get("step", saved_group.get("step", saved.get("momentum_buffer") is not None)))


def named_group(algorithm: Algorithm, group: Mapping[str, Any]) -> dict[str, Any]:
    """Returns a group for a checkpoint that lists parameters by name: with its algorithm, and without "params"."""
    saved = hyperparameters.without_unused_flags(group) | {algorithms.NAME_KEY: algorithm.name}
    return {key: value for key, value in saved.items() if key != "params"}


def saved_hyperparameters(saved_group: Mapping[str, Any]) -> dict[str, Any]:
    """Returns what a group takes from a checkpoint. The mode and arithmetic stay as the running job chose them."""
    # Adam without decay is AdamW without decay.
    moot = {} if saved_group.get("weight_decay") else {"decoupled_weight_decay": True}
    hyperparameters.check_extra_keys(algorithms.of_saved(saved_group) or algorithms.ADAMW, {**saved_group, **moot})
    dropped = {"params", "step", algorithms.NAME_KEY, *hyperparameters.CHOICES, *hyperparameters.FIXED_FLAGS}
    dropped |= {"moe", "name"} if saved_group.get("moe") else set()  # the name is the expert-parallel size
    kept = hyperparameters.without_unused_flags(saved_group)
    return {key: value for key, value in kept.items() if key not in dropped}


def _dtypes(tensors: Mapping[str, Any], key: str) -> list[torch.dtype]:
    return [tensor.dtype for tensor in (tensors[key], modes.delta_of(tensors, key)) if tensor is not None]


def _restore_codes(target: Mapping[str, Any], saved: Mapping[str, Any]) -> set[str]:
    """Restores both moments at once, since in a compact mode each depends on the other's bits."""
    keys = codes.FIRST, codes.SECOND
    source = {key: saved[key].contiguous() for key in (*keys, DELTA_OF[codes.SECOND]) if saved.get(key) is not None}
    present = [key for key in keys if key in source]
    rounded: set[str] = set()
    for part in modes.chunks(source[present[0]].numel() if present else 0):
        old, new = modes.window(source, part), modes.window(target, part)
        if all(key in old and old[key].dtype == new[key].dtype for key in keys):
            for key in keys:
                new[key].copy_(old[key])
            continue
        values = {key: value_of(old, key).to(new[key].device) for key in present}
        if is_code(new, codes.FIRST):
            codes.set_moments(new, *(values.get(key, torch.zeros_like(values[present[0]])) for key in keys))
        else:
            for key, value in values.items():
                modes.assign(new, key, value)
        rounded |= {key for key in set(values) - rounded if not torch.equal(value_of(new, key), values[key])}
    return rounded


@torch.no_grad()
def restore(target: Mapping[str, Any], saved: Mapping[str, Any]) -> set[str]:
    """Copies each value that both hold, bit for bit where the formats agree. Returns those that lost precision."""
    moments = codes.FIRST, codes.SECOND
    has_codes = any(is_code(side, key) for side in (target, saved) for key in moments)
    coded = has_codes and all(key in target for key in moments)
    rounded = _restore_codes(target, saved) if coded else set()
    for key in VALUES:
        if key not in target or saved.get(key) is None or (coded and key in moments):
            continue
        source = {name: saved[name].contiguous() for name in (key, DELTA_OF.get(key, "")) if name in saved}
        if len(source) > 1 and source[key].dtype == torch.float32 and source[DELTA_OF[key]].dtype != torch.float32:
            del source[DELTA_OF[key]]  # the value has been replaced by one that needs none
        for part in modes.chunks(saved[key].numel()):
            old, new = modes.window(source, part), modes.window(target, part)
            if _dtypes(source, key) == _dtypes(target, key):
                for name in old:
                    new[name].copy_(old[name])
                continue
            value = value_of(old, key).to(new[key].device)
            modes.assign(new, key, value)
            if key not in rounded and not torch.equal(value_of(new, key), value):
                rounded.add(key)
    return rounded


@torch.no_grad()
def restore_delta(weight: Tensor, target: Mapping[str, Any], saved: Mapping[str, Any]) -> set[str]:
    """Restores δ from a state that lacks the weight. To convert δ, the model must have been loaded first."""
    if WEIGHT_DELTA not in saved:
        return set()
    if WEIGHT_DELTA not in target:
        return {WEIGHT_DELTA}
    delta = saved[WEIGHT_DELTA].to(weight.device).reshape(weight.shape)
    delta = delta if delta.is_floating_point() or delta.dtype == torch.int8 else delta.to(formats.REMAINDER)
    both_floats = delta.is_floating_point() and target[WEIGHT_DELTA].is_floating_point()
    if delta.dtype == target[WEIGHT_DELTA].dtype or both_floats:
        target[WEIGHT_DELTA].copy_(delta)
        return set()
    rounded, weight, delta = set(), weight.contiguous(), delta.contiguous()
    for part in modes.chunks(weight.numel()):
        old, new = (modes.window({WEIGHT: weight, WEIGHT_DELTA: side}, part) for side in (delta, target[WEIGHT_DELTA]))
        modes.assign(new, WEIGHT_DELTA, value_of(old, WEIGHT_DELTA))
        if not torch.equal(value_of(new, WEIGHT), value_of(old, WEIGHT)):
            rounded.add(WEIGHT_DELTA)
    return rounded


@torch.no_grad()
def fold_delta(weight: Tensor, delta: Tensor) -> None:
    """Adds a δ to an fp32 weight that was loaded from bf16. A weight that has low bits of its own is whole already."""
    if torch.equal(high := weight.bfloat16(), weight):
        halves = {WEIGHT: high, WEIGHT_DELTA: delta.to(weight.device).reshape(weight.shape)}
        weight.copy_(value_of(halves, WEIGHT))


@torch.no_grad()
def on_host_in_fp32(param: Tensor, stored: dict[str, Tensor], key: str) -> Tensor:
    """Returns one of the flat `stored` values with its δ, in the shape and sharding of the parameter."""
    whole = dtensors.on_host_like(param, torch.float32)
    for part in modes.chunks(len(flat := dtensors.flat(whole))):
        flat[part] = value_of(modes.window(stored, part), key)
    return whole


def warn_of_rounding(rounded: set[str]) -> None:
    if rounded:
        warn(
            f"ds-collage converted a checkpoint of another mode or optimizer, which lost precision in: "
            f"{', '.join(sorted(rounded))}. docs/numerics.md says what each mode keeps."
        )
