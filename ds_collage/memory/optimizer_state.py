"""The bytes of optimizer state in each mode, and all that offload puts on the host."""

from collections import Counter
from typing import NamedTuple

import torch

from ds_collage.config import rules
from ds_collage.memory.layout import Layout
from ds_collage.memory.reducing import Group, sub_groups
from ds_collage.memory.zero_settings import ZeroSettings
from ds_collage.optim.algorithms import ADAMW, MUON
from ds_collage.training.options import STOCK_MODE


class StateBytes(NamedTuple):
    moments: float
    delta_or_master: float


def per_parameter(
    mode: str, layout: Layout, settings: ZeroSettings, itemsize: int = 2, by_muon: bool = False, narrow: bool = False
) -> StateBytes:
    """Returns the state's bytes for one parameter element of `itemsize` bytes."""
    algorithm = MUON if by_muon else ADAMW
    if mode != STOCK_MODE:
        dtype = torch.float32 if itemsize == 4 else torch.bfloat16
        held = algorithm.state_dtypes(mode, dtype, algorithm.moments, narrow)
        sizes = {key: stored.itemsize for key, stored in held.items()}
        moments = sum(sizes[key] for key in algorithm.moments)
        return StateBytes(moments, sum(sizes.values()) - moments)
    if not layout.zero:  # DeepSpeed's flags for 16-bit masters and moments need ZeRO
        return StateBytes(4 * len(algorithm.moments), 4)
    master = rules.stock_master_bytes(settings.stock_master_bytes, itemsize, layout.zero, layout.offload)
    return StateBytes(len(algorithm.moments) * settings.stock_moment_bytes, master)


def on_a_rank(mode: str, groups: list[Group], layout: Layout, settings: ZeroSettings) -> StateBytes:
    """Returns the bytes of one rank's whole state, on the device or the host."""
    share, moments, rest = layout.data_parallel if layout.zero else 1, 0.0, 0.0
    counts = Counter[tuple[int, bool]]()
    for weight in (weight for group in groups for weight in group):
        counts[weight.itemsize, settings.muon and weight.muon_batch > 0] += weight.size
    for kind, whole in counts.items():
        count, each = whole / share, per_parameter(mode, layout, settings, *kind)
        moments, rest = moments + count * each.moments, rest + count * each.delta_or_master
    return StateBytes(moments, rest)


def _allocated(size: float, pinned: bool) -> float:
    """Returns a buffer's real size. torch's allocator rounds a pinned one up to a power of two."""
    return 1 << (round(size) - 1).bit_length() if pinned and size >= 1 else size


def host_bytes(mode: str, groups: list[Group], weight_bytes: float, layout: Layout, settings: ZeroSettings) -> float:
    """Returns what one rank keeps on the host. `weight_bytes` is its share of all weights, the frozen ones too."""
    ranks, total = layout.data_parallel, 0.0
    parameters_offloaded = settings.parameters_offloaded and layout.zero == 3
    if parameters_offloaded:  # DeepSpeed pins the trained ones whatever the config says, in a buffer for each group
        flats = [sum(weight.bytes for weight in group) / ranks for group in groups]
        total += weight_bytes + sum(_allocated(size, True) - size for size in flats)
    if not layout.offload:
        return total
    state = on_a_rank(mode, groups, layout, settings)
    shards = sub_groups(groups, settings.sub_group * ranks) if layout.zero == 3 else groups
    sizes = [sum(weight.size for weight in shard) / ranks for shard in shards]
    each: list[int] = []  # the bytes per element of the buffers that every shard has, and that pin_memory pins
    if not settings.state_on_nvme:
        total += state.moments if mode == STOCK_MODE else sum(state)
    if mode != STOCK_MODE:
        each += [] if parameters_offloaded else [2]  # the weights that the optimizer updates
        each += [] if layout.zero == 3 else [settings.gradient_bytes]
    else:
        master = settings.stock_master_bytes
        each += [master] if settings.state_on_nvme else [master, master]  # the master copy's gradient, and itself
        if layout.zero < 3:  # the new weights on their way back, and a 16-bit sum of the micro-batches
            each += [2, 2] if layout.accumulation > 1 and master == 4 else [2]
    buffers = [size * element for size in sizes for element in each]
    if layout.zero == 3:
        buffers.append(settings.gradient_bytes * sum(sizes))
    return total + sum(_allocated(size, settings.pinned) for size in buffers)
