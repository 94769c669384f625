"""The flags that `plan` and `probe` share."""

import argparse
import dataclasses
from typing import Any

from ds_collage.cli import values
from ds_collage.memory.layout import Layout
from ds_collage.storage.table import MODE_NAMES
from ds_collage.training.options import STOCK_MODE

MODES = (*MODE_NAMES, STOCK_MODE)


def add_flags(parser: argparse.ArgumentParser, needs_model: bool) -> None:
    add = parser.add_argument
    count: dict[str, Any] = {"type": values.positive, "metavar": "N"}
    add("--model", required=needs_model, help="a preset, a config.json, a folder or a name on the Hub")
    add("--gpus", **count, help="devices, or CPU ranks, on all nodes together (default: 1)")
    add("--tp", **count, help="tensor-parallel degree")
    add("--pp", **count, help="pipeline degree")
    add("--zero", type=int, choices=range(4), help="default: 2, or 1 with --pp")
    add("--micro-batch", **count, help="default: 1")
    add("--seq-len", type=values.length, metavar="N", help="such as 32k (default: 2048, or the model's positions)")
    add("--accumulation", **count, help="micro-batches in a step (default: 2, or enough to fill the pipeline)")
    add("--offload", action="store_true", default=None, help="keep the optimizer's state in host memory")
    add("--activation-checkpointing", action="store_true", default=None)
    add("--group-size", **count, help="parameters in an optimizer group (default: 250M, or all if stock needs less)")


def given(args: argparse.Namespace) -> dict[str, Any]:
    flags = {field.name: getattr(args, field.name, None) for field in dataclasses.fields(Layout)}
    return {name: value for name, value in flags.items() if value is not None}


def _completed_batch(layout: dict[str, Any], flags: dict[str, Any], total: int | None, notes: list[str]) -> None:
    """Derives a missing batch size from the others, as DeepSpeed does. The Trainer's accumulation defaults to 1."""
    ranks = max(1, layout.get("gpus", 1) // (layout.get("tp", 1) * layout.get("pp", 1) * layout.get("sp", 1)))
    missing = [key for key in ("micro_batch", "accumulation") if key not in layout]
    if total and missing:
        share = ranks * layout.get("micro_batch", 1) * layout.get("accumulation", 1)
        if total % share and not flags.keys() & {"micro_batch", "accumulation"}:
            raise ValueError(
                f"The config's train_batch_size of {total} cannot be shared among {ranks} data-parallel GPUs."
            )
        layout[missing[0]] = max(1, total // share)
    elif missing:
        names = " and ".join(f"--{key.replace('_', '-')}" for key in missing)
        notes.append(f"The config leaves {names} to your framework. This plan is for 1.")
    layout.setdefault("accumulation", 1)


def configured(args: argparse.Namespace, model_config: Any) -> Any:
    """Returns what --config says, or without it the built-in loop's settings."""
    from ds_collage.config.launch_files import WithoutEngine
    from ds_collage.memory import zero_settings
    from ds_collage.training import architectures

    path, hidden = getattr(args, "config", None), architectures.hidden_size(model_config)
    found = zero_settings.read(path, hidden) if path else zero_settings.of_the_built_in_loop(hidden)
    if (backend := getattr(args, "backend", None)) and path and (backend == "deepspeed") != (found.fsdp is None):
        raise ValueError(
            f"--backend {backend} does not go with {path}, which is {'not ' * bool(found.fsdp)}for DeepSpeed."
        )
    if backend in ("ddp", "fsdp2"):
        found = found if path else zero_settings.without_engine(WithoutEngine(is_sharded=False), hidden)
        found.layout |= {"zero": 3} if backend == "fsdp2" else {"zero": 0, "offload": False}
    if dtype := getattr(args, "dtype", None):
        if not found.fsdp:
            raise ValueError("--dtype is for a --backend without DeepSpeed, since an engine casts the model itself.")
        found = dataclasses.replace(found, fsdp=dataclasses.replace(found.fsdp, fp32_model=dtype == "fp32"))
    if found.fsdp and (of_deepspeed := given(args).keys() & {"zero", "tp", "pp", "group_size"}):
        raise ValueError(f"--{min(of_deepspeed).replace('_', '-')} is for DeepSpeed. Without it, choose a --backend.")
    if found.fsdp and args.offload and not found.layout["zero"]:
        raise ValueError("Without DeepSpeed, --offload needs --backend fsdp2.")
    return found


def job(args: argparse.Namespace, training: Any, configured: Any, notes: list[str]) -> Any:
    """Returns the job to plan: from the flags, then from --config, then from the defaults."""
    from ds_collage.memory import plan, zero_settings
    from ds_collage.memory.workload import Workload

    workload, flags = Workload(training), given(args)
    chosen, settings = configured.layout | flags, configured.settings
    notes += configured.notes
    if configured.ds_config:
        _completed_batch(chosen, flags, configured.batch_size, notes)
    if "group_size" in flags:
        settings = dataclasses.replace(settings, groups=zero_settings.BEST_CASE)
    stages, longest = chosen.get("pp", 1), min(Layout.seq_len, workload.positions or Layout.seq_len)
    layout = Layout(**{"zero": 1 if stages > 1 else 2, "accumulation": max(2, stages), "seq_len": longest} | chosen)
    layout.check(training.config)
    if layout.activation_checkpointing and not workload.can_checkpoint:
        raise ValueError(f"A {training.config.model_type} model has no activation checkpointing.")
    if workload.positions and layout.seq_len > workload.positions:
        notes.append(f"The model has only {workload.positions} positions. This plan is for one with enough.")
    if configured.fsdp and layout.gpus % configured.fsdp.replicas:
        raise ValueError(f"--gpus must be a multiple of the config's dp_replicate_size of {configured.fsdp.replicas}.")
    planned = plan.PlannedJob(workload, layout, settings, configured.mode or "plus", fsdp=configured.fsdp)
    return planned if configured.ds_config or "group_size" in flags else plan.with_stocks_best_groups(planned)
