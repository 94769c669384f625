"""Keeps in δ the low bits that DeepSpeed's cast to 16 bits would round away from an fp32 model."""

from typing import Any

import torch
from deepspeed import DeepSpeedEngine, comm
from deepspeed.accelerator import get_accelerator
from torch import Tensor

from ds_collage._patching import Original
from ds_collage.compat import versions
from ds_collage.compat.versions import shape_of
from ds_collage.optim.low_bits import LOW_DTYPE, add, split
from ds_collage.state.stage import Shard
from ds_collage.storage.modes import window


def _split_fp32_params(engine: DeepSpeedEngine, module: torch.nn.Module, kept: set[Tensor]) -> None:
    """Splits each fp32 parameter in host memory into two 16-bit halves, which together take no more room."""
    low_bits, dtype = vars(engine).setdefault("_collage_low_bits", {}), engine.get_data_types()[0]
    if dtype not in LOW_DTYPE or any(hasattr(param, "ds_id") for param in module.parameters()):
        return
    for param in module.parameters():
        if param.dtype == torch.float32 and param.is_cpu and param.requires_grad and param not in kept:
            low_bits[param] = split(param, dtype)


def before_model_setup(engine: DeepSpeedEngine, module: torch.nn.Module) -> None:
    """Saves the low bits on DeepSpeed before 0.19, which has no separate method for the cast."""
    if not versions.CASTS_SEPARATELY:
        _split_fp32_params(engine, module, set())


def cast_module(
    original: Original, engine: DeepSpeedEngine, dtype: Any, buffer_dtype: Any, is_zero_init: bool, *keep: Any
) -> None:
    _split_fp32_params(engine, engine.module, versions.kept_in_fp32(engine, *keep))
    original(engine, dtype, buffer_dtype, is_zero_init, *keep)


@torch.no_grad()
def move_into_deltas(engine: DeepSpeedEngine) -> None:
    """Moves the low bits into δ. DeepSpeed has broadcast the first rank's weights, so its low bits are used too."""
    stage, low_bits = engine.optimizer, vars(engine).pop("_collage_low_bits", {})
    device = get_accelerator().current_device_name()
    by_group: dict[Any, list[Shard]] = {}
    for shard in stage.shards:
        by_group.setdefault(shard.process_group, []).append(shard)
    any_captured = False
    for group, shards in by_group.items():
        first = comm.get_global_rank(group, 0)
        params = [fragment.param for shard in shards for fragment in shard.fragments]
        flags = torch.tensor([param in low_bits for param in params], dtype=torch.uint8, device=device)
        comm.broadcast(flags, first, group=group)
        captured = {param for param, flag in zip(params, flags.tolist(), strict=True) if flag}
        any_captured |= bool(captured)
        for shard in shards:
            if fragments := [fragment for fragment in shard.fragments if fragment.param in captured]:
                with stage.swapped_in(shard, write=True):
                    for fragment in fragments:
                        low = low_bits.pop(fragment.param, None)
                        if low is None:
                            low = torch.empty(shape_of(fragment.param).numel(), dtype=LOW_DTYPE[shard.dtype])
                        low = low.to(device)
                        comm.broadcast(low.view(torch.bfloat16), first, group=group)  # NCCL and gloo lack int16
                        add(window(stage.stored(shard), fragment.in_shard), low[fragment.in_param])
                    if not shard.aliased:
                        stage.copy_to_model(shard)
    if any_captured:  # the mode may round a tie the other way
        stage.release_gathered()
        stage.all_gather_params()
