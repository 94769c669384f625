"""The start-up line that shows ds-collage to be active. Where it is not installed, DeepSpeed ignores its config key."""

import sys
from typing import Any

from deepspeed import DeepSpeedEngine

from ds_collage.compat.versions import config_of
from ds_collage.config import rules
from ds_collage.optim import kernels, paper
from ds_collage.storage.modes import state_dtypes
from ds_collage.zero.shards import Shard


def show(engine: DeepSpeedEngine) -> None:
    """Prints the line. A logger's information would be hidden by the frameworks' default log levels."""
    if engine.global_rank != 0:
        return
    stage = engine.optimizer
    master, moment = rules.stock_state_bytes(config_of(engine), engine.fp16_enabled()) if stage.stage else (4, 4)
    count = ours = stock = 0
    for shard in stage.shards:
        group, weight = stage.group_of(shard), shard.dtype.itemsize
        algorithm = stage.updater.algorithm(group)
        moments, gradient = algorithm.moments_for(group), max(weight, engine.get_data_types()[1].itemsize)
        state = sum(dtype.itemsize for dtype in state_dtypes(group["mode"], shard.dtype, moments).values())
        master_copy = rules.stock_master_bytes(master, weight, stage.stage, offload=not shard.aliased)
        count += shard.size
        ours += shard.size * (weight + gradient + state)
        stock += shard.size * (weight + gradient + moment * len(moments) + master_copy)
    modes = "+".join(dict.fromkeys(stage.group_of(shard)["mode"] for shard in stage.shards))
    names = "+".join(dict.fromkeys(_kernel_name(stage.group_of(shard), shard) for shard in stage.shards))
    effect = f"saves {_size(stock - ours)}" if ours <= stock else f"takes {_size(ours - stock)} more"
    print(
        f"ds-collage: {algorithm.optimizer_type} in mode {modes} on the {names} kernel: {ours / count:.3g} bytes per "
        f"parameter instead of {stock / count:.3g}, which {effect} on this rank",
        file=sys.stderr,
        flush=True,
    )


def _kernel_name(group: dict[str, Any], shard: Shard) -> str:
    return "paper" if paper.applies(group, shard.dtype) else kernels.select(shard.weight.device).name


def _size(count: int) -> str:
    power = min(3, max(1, (count.bit_length() - 1) // 10))
    return f"{count / 1024**power:.1f} {'KMG'[power - 1]}iB"
