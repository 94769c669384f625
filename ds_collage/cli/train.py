import argparse
import dataclasses
import os
from pathlib import Path
from typing import Any

import torch

from ds_collage.cli import values
from ds_collage.experiments import launching
from ds_collage.experiments.settings import TRAINING_MODES, Options


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "train",
        help="train a transformers model on a text file",
        description="Train a transformers model on a text file. Flags override --config, which overrides defaults.",
        argument_default=argparse.SUPPRESS,
    )
    parser.set_defaults(run=_run, ranks=None, report=None)
    count: dict[str, Any] = {"type": values.positive, "metavar": "N"}

    add = parser.add_argument_group("model and data").add_argument
    add("--text", type=Path, required=True, metavar="FILE", help="plain text or JSON Lines")
    add("--valid", type=Path, metavar="FILE", help="validation text (default: the last 5%% of --text)")
    add("--model", help="a preset, a config.json, a folder or a name on the Hub (default: gpt-tiny)")
    add("--tokenizer", help="a folder, a name, or `bytes` (default: the pretrained model's, else bytes)")
    add("--encoding", help="of the text (default: detected)")
    add("--text-key", metavar="KEY", help="where JSON Lines records have their text (default: text)")
    add("--seq-len", **count, help="default: 128")

    add = parser.add_argument_group("optimizer").add_argument
    add("--config", type=Path, metavar="FILE", help='a ds_config; "auto" values are filled in')
    add("--mode", type=str.lower, choices=TRAINING_MODES, help="fp32-master is stock AdamW (default: plus)")
    add("--arithmetic", type=str.lower, choices=["fused", "paper"], help="default: fused")
    add("--steps", **count, help="in all, those before a resume included (default: 200)")
    add("--micro-batch", **count, help="sequences at a time on each rank (default: 8)")
    add("--accumulation", **count, help="micro-batches in a step (default: 1)")
    add("--lr", type=float, help="the peak of a cosine schedule (default: 6e-4)")
    add("--betas", type=float, nargs=2, metavar="BETA", help="default: 0.9 0.95")
    add("--weight-decay", type=float, help="not on norms and biases (default: 0.1)")
    add("--warmup", type=int, metavar="N", help="default: 5%% of the steps")
    add("--seed", type=int, help="default: 0")

    add = parser.add_argument_group("parallelism").add_argument
    add("--ranks", **count, help="to start here, unless a launcher has (default: every GPU, or tp × pp on a CPU)")
    add("--zero", type=int, choices=range(4), help="default: 2, or 1 with --pp")
    add("--tp", **count, help="tensor-parallel degree")
    add("--pp", **count, help="pipeline degree")
    add("--offload", action="store_true", help="keep the optimizer's state in host memory")
    add("--activation-checkpointing", action="store_true")

    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="DIR", help="save a checkpoint here at the end")
    add("--save-every", **count, help="and every N steps")
    add("--resume", action="store_true", help="continue from the last checkpoint in --out, if there is one")
    add("--eval-every", **count, help="validate every N steps, and not only at the end")
    add("--eval-sequences", **count, help="at most so many (default: 256)")
    add("--report", type=Path, metavar="FILE", help="write the results and every step's loss to this new JSON file")


def _print(report: Any) -> None:
    rows = [
        ("model", f"{report.model}, {report.parameters:,} parameters"),
        ("optimizer", report.mode + (f" on the {report.kernel} kernel" if report.kernel else "")),
        ("ranks", f"{report.ranks} on {report.device}, ZeRO stage {report.zero}"),
        ("steps", f"{report.steps}, of which {report.skipped_steps} were skipped"),
        ("validation loss", f"{report.validation_loss:.4f}"),
        ("validation perplexity", f"{report.validation_perplexity:.3f}"),
    ]
    if report.tokens_per_second:
        rows.append(("tokens/s", f"{report.tokens_per_second:,.0f}"))
    if used := report.bytes_per_parameter_per_rank:
        rows.append(("bytes per parameter", f"{used:.2f} on each rank, in live tensors after backward"))
    print("\n".join(f"{name:<23}{value}" for name, value in rows), flush=True)


def _run(args: argparse.Namespace) -> int:
    options = Options(
        **{field.name: getattr(args, field.name) for field in dataclasses.fields(Options) if field.name in args}
    )
    if args.report and (args.report.exists() or not args.report.parent.is_dir()):
        raise ValueError(f"--report {args.report} must be a new file in a folder that exists.")
    if "LOCAL_RANK" not in os.environ:
        ranks = args.ranks or torch.cuda.device_count() or (options.tp or 1) * options.pp
        if ranks > 1:
            launching.become_launcher(ranks, ["ds_collage", *args.arguments])
        launching.become_only_rank()

    from ds_collage.experiments import job, training  # transformers takes seconds to import

    job.join_ranks()
    report = training.train(options)
    if torch.distributed.get_rank() == 0:
        _print(report)
        if args.report:
            args.report.write_text(values.as_json(dataclasses.asdict(report)))
    torch.distributed.destroy_process_group()
    return 0
