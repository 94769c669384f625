"""The flags that `train`, `compare` and `glue` share, and starting their ranks."""

import argparse
import contextlib
import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ds_collage._messages import unknown
from ds_collage.cli import values
from ds_collage.training.options import TRAINING_MODES, Options

COUNT: dict[str, Any] = {"type": values.positive, "metavar": "N"}
MODES_HELP = (
    "fp32-master is stock DeepSpeed, fp32 the same on an fp32 model, optimi that library's Kahan AdamW, and bnb-8bit "
    "bitsandbytes' 8-bit AdamW on fp32 masters"
)


def mode(text: str) -> str:
    if (name := text.strip().lower()) not in TRAINING_MODES:
        raise argparse.ArgumentTypeError(unknown("mode", text, TRAINING_MODES))
    return name


def add_language_model_flags(parser: argparse.ArgumentParser) -> tuple[Any, Any]:
    """Adds the shared flags. Returns the `add_argument` of the optimizer's group and of the output's group."""
    add = parser.add_argument_group("model and data").add_argument
    add("--text", type=Path, required=True, metavar="FILE", help="plain text or JSON Lines")
    add("--valid", type=Path, metavar="FILE", help="validation text (default: the last 5%% of --text)")
    add("--model", help="a preset, a config.json, a folder or a name on the Hub (default: gpt-tiny)")
    add("--init-from", type=Path, metavar="DIR", help="start from an earlier --out's weights, at full precision")
    add("--tokenizer", help="a folder, a name, or `bytes` (default: the pretrained model's, else bytes)")
    add("--encoding", help="of the text (default: detected)")
    add("--text-key", metavar="KEY", help="where JSON Lines records have their text (default: text)")
    add("--seq-len", type=values.length, metavar="N", help="such as 512 or 32k (default: 128)")
    add("--dtype", type=str.lower, choices=["bf16", "fp16"], help="of the model (default: bf16)")

    to_optimizer = add = parser.add_argument_group("optimizer").add_argument
    add("--config", type=Path, metavar="FILE", help='a ds_config; "auto" values are filled in')
    add("--arithmetic", type=str.lower, choices=["fused", "paper"], help="default: fused")
    add("--steps", **COUNT, help="in all, those before a resume included (default: 200)")
    add("--micro-batch", **COUNT, help="sequences at a time on each rank (default: 8)")
    add("--accumulation", **COUNT, help="micro-batches in a step (default: what keeps the config's global batch, or 1)")
    add("--lr", type=values.finite, help="the peak of a cosine schedule (default: 6e-4)")
    add("--betas", type=values.finite, nargs=2, metavar="BETA", help="default: 0.9 0.95")
    add("--weight-decay", type=values.finite, help="not on norms and biases (default: 0.1)")
    add("--warmup", type=values.not_negative, metavar="N", help="default: 5%% of the steps")

    add = parser.add_argument_group("parallelism").add_argument
    add("--ranks", **COUNT, help="to start here, unless a launcher has (default: every GPU, or tp × pp on a CPU)")
    add("--zero", type=int, choices=range(4), help="default: 2, or 1 with --pp")
    add("--tp", **COUNT, help="tensor-parallel degree")
    add("--pp", **COUNT, help="pipeline degree")
    add("--offload", action="store_true", help="keep the optimizer's state in host memory")
    add("--activation-checkpointing", action="store_true")

    to_output = parser.add_argument_group("output").add_argument
    to_output("--eval-sequences", **COUNT, help="validate on at most so many (default: 256)")
    return to_optimizer, to_output


def options(args: argparse.Namespace, **others: Any) -> Options:
    given = {field.name: getattr(args, field.name) for field in dataclasses.fields(Options) if field.name in args}
    return Options(**(others | given))


def check_new_report(path: Path | None) -> None:
    if path and (path.exists() or not path.parent.is_dir()):
        raise ValueError(f"--report {path} must be a new file in a folder that exists.")


@contextlib.contextmanager
def on_ranks(args: argparse.Namespace, least: int = 1) -> Iterator[bool]:
    """Runs the block on every rank, and yields whether this is the first. For several, it becomes their launcher."""
    import torch

    from ds_collage.training import launching, runtime

    if "LOCAL_RANK" not in os.environ:
        ranks = getattr(args, "ranks", None) or torch.cuda.device_count() or least
        if ranks > 1:
            command = launching.launcher_command(ranks, ["ds_collage", *args.arguments])
            os.execv(command[0], command)  # so that signals reach the launcher, which ends its ranks
        launching.become_only_rank()

    ours = not torch.distributed.is_initialized()
    runtime.join_ranks()
    yield torch.distributed.get_rank() == 0
    if ours:
        torch.distributed.destroy_process_group()
