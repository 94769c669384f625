"""The line that tells users that we are at work. DeepSpeed ignores our config key where we are not installed."""

import sys

import torch

from ds_collage.optim import kernels
from ds_collage.storage.modes import state_dtypes
from ds_collage.zero.engine import Engine


def show(engine: Engine) -> None:
    """Printed, since the tools' default log levels would hide a logger's information."""
    if engine.global_rank != 0:
        return
    stage, algorithm = engine.optimizer, engine.basic_optimizer._algorithm
    count = ours = stock = 0
    for shard in stage.shards:
        group = stage.group_of(shard)
        moments, visible = algorithm.moments_for(group), 2 * shard.dtype.itemsize  # a weight and its gradient
        state = sum(dtype.itemsize for dtype in state_dtypes(group["mode"], shard.dtype, moments).values())
        count += shard.size
        ours += shard.size * (visible + state)
        stock += shard.size * (visible + torch.float32.itemsize * (1 + len(moments)))
    modes = "+".join(dict.fromkeys(stage.group_of(shard)["mode"] for shard in stage.shards))
    names = "+".join(dict.fromkeys(kernels.select(shard.weight.device).name for shard in stage.shards))
    print(
        f"ds-collage: {algorithm.optimizer_type} in mode {modes} on the {names} kernel: {ours / count:.3g} bytes per "
        f"parameter instead of {stock / count:.3g}, which saves {_size(stock - ours)} on this rank",
        file=sys.stderr,
        flush=True,
    )


def _size(count: int) -> str:
    power = min(3, max(1, (count.bit_length() - 1) // 10))
    return f"{count / 1024**power:.1f} {'KMG'[power - 1]}iB"
