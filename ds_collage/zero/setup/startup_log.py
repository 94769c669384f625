"""An engine's start-up line. Where ds-collage is not installed, DeepSpeed ignores its config key without a word."""

from deepspeed import DeepSpeedEngine

from ds_collage.compat.versions import config_of
from ds_collage.config import rules
from ds_collage.optim import startup_line


def show(engine: DeepSpeedEngine, stock_name: str | None, stock_moment_bytes: float | None) -> None:
    """Prints the line on rank 0. The other arguments describe a quantized optimizer that the job would have used."""
    if engine.global_rank != 0:
        return
    stage, weights = engine.optimizer, []
    master, moment = rules.stock_state_bytes(config_of(engine), engine.fp16_enabled()) if stage.stage else (4, 4)
    for shard in stage.shards:
        group, weight = stage.group_of(shard), shard.dtype.itemsize
        gradient = max(weight, engine.get_data_types()[1].itemsize)
        stock = (stock_moment_bytes or moment) * len(stage.updater.algorithm(group).moments_for(group))
        stock += weight + gradient + rules.stock_master_bytes(master, weight, stage.stage, offload=not shard.aliased)
        weights.append(startup_line.TrainedWeight(group, shard.weight, shard.size, shard.dtype, gradient, stock))
    startup_line.show(stage.updater, weights, stock_name)
