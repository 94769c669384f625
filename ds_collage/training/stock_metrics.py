"""Computes the precision metrics for an engine with stock AdamW, from its master weights before and after a step."""

from collections.abc import Callable
from typing import Any

import torch
from deepspeed import DeepSpeedEngine

from ds_collage.checkpoint.saved_shards import SavedShards
from ds_collage.optim import metrics
from ds_collage.optim.algorithms import ADAMW
from ds_collage.storage.modes import WEIGHT, chunks
from ds_collage.zero.checkpointing import stock_engines
from ds_collage.zero.optimizer.base import sum_over_ranks, write_to_monitors
from ds_collage.zero.shards import counts_on_this_rank, tensor_parallel_rank_and_size

COVERED = "of other optimizers they cover DeepSpeed's AdamW at ZeRO stages 1 to 3, without NVMe offload."


def covers(engine: DeepSpeedEngine) -> bool:
    stock_adamw = engine.client_optimizer is None and engine.optimizer_name() == "adamw"
    return stock_adamw and engine.zero_optimization() and not engine.zero_nvme_offload_optimizer()


def _counted(engine: DeepSpeedEngine) -> dict[str, tuple[dict[str, Any], dict[str, Any], int]]:
    """Returns views of this rank's part, the group and the step count of each parameter that counts on this rank."""
    live = SavedShards(stock_engines.live_state(engine.optimizer).as_ours("This engine"), "This engine")
    tensor_rank, _ = tensor_parallel_rank_and_size(engine)
    names = {name for param, name in engine.param_names.items() if counts_on_this_rank(param, tensor_rank)}
    return {
        name: (live.read(name, place.start, place.size), dict(live.group(name, 0)), live.step(name))
        for name in live
        if name in names and (place := live.place(name)).size
    }


def of_step(engine: DeepSpeedEngine, step: Callable[[], Any]) -> tuple[Any, dict[str, float] | None]:
    """Runs the step, and returns its result and its metrics. The old master weights wait in host memory."""
    # As arrays, which a count of the training's tensors leaves out.
    before = {name: (part[WEIGHT].cpu().numpy().copy(), group) for name, (part, group, _) in _counted(engine).items()}
    result = step()
    if not engine.was_step_applied():
        return result, None
    sums, visible = [], engine.get_data_types()[0]
    for name, (stored, _, count) in _counted(engine).items():
        weight, group = before.pop(name)
        s = ADAMW.scalars(group, count)
        for part in chunks(weight.size):
            now, m, v = (stored[key][part] for key in (WEIGHT, *ADAMW.moments))
            old = torch.from_numpy(weight[part]).to(now.device)
            update = -(s.step_size * m / (v.sqrt() + s.eps) + s.decay * old)
            sums.append(metrics.sums_of(update, old, now, old.to(visible), now.to(visible)))
    latest = metrics.from_sums(engine.global_steps, sum_over_ranks(engine, sums))
    write_to_monitors(engine, latest, engine.global_samples)
    return result, latest
