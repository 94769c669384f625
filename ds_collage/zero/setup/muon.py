"""Checks an engine that is to run CollageMuon, and keeps DeepSpeed's own Muon out of it."""

from typing import Any

from deepspeed import DeepSpeedEngine

from ds_collage._errors import warn
from ds_collage.compat.requirements import is_before
from ds_collage.compat.versions import config_of
from ds_collage.config import rules
from ds_collage.optim import muon
from ds_collage.zero.shards import tensor_parallel_rank_and_size


def check_engine(engine: DeepSpeedEngine) -> None:
    rules.check_muon_supported(config_of(engine), tensor_parallel_rank_and_size(engine)[1])


def check_step_length(engine: DeepSpeedEngine) -> None:
    """For a job that was written for DeepSpeed's Muon, whose learning rate may have been tuned under its faults."""
    rules.check_stock_muon_clipping(engine.zero_optimization_stage(), engine.gradient_clipping())
    if is_before("0.20.3") and engine.global_rank == 0:
        warn(
            "ds-collage replaces DeepSpeed's Muon, which before 0.20.3 may take other steps than Muon's: at stage 0 "
            "even plain SGD's. If the learning rate was tuned with it, check it again."
        )


def forget_flags(engine: DeepSpeedEngine) -> None:
    """Removes use_muon from the parameters. DeepSpeed would orthogonalize their gradients itself, in backward."""
    for param in engine.module.parameters():
        vars(param).pop("use_muon", None)


def groups_by_name(engine: DeepSpeedEngine, model_parameters: Any) -> list[dict[str, Any]]:
    given = list(model_parameters)
    groups = given if given and isinstance(given[0], dict) else [{"params": given}]
    return [half for group in groups for half in muon.halves(group, engine.param_names)]


def warn_of_surprises(engine: DeepSpeedEngine, optimizer: Any) -> None:
    if engine.global_rank != 0:
        return
    muon.warn_of_embeddings(optimizer, engine.module)
    params, peak = rules.block(config_of(engine), "optimizer", "params"), engine.scheduler_params() or {}
    if params.keys() & {"muon_lr", "adam_lr"} and isinstance(peak.get("warmup_max_lr"), int | float):
        warn(
            "The scheduler's warmup_max_lr sets one learning rate for all groups, in place of muon_lr and adam_lr. "
            "Give it a list, with Muon's group first, or use WarmupCosineLR, which scales each group's own rate."
        )
