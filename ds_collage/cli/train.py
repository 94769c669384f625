import argparse
import dataclasses
from pathlib import Path
from typing import Any

from ds_collage.cli import running, values
from ds_collage.cli.running import COUNT
from ds_collage.training.options import TRAINING_MODES


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "train",
        help="train a transformers model on a text file",
        description="Train a transformers model on a text file. Flags override --config, which overrides defaults.",
        argument_default=argparse.SUPPRESS,
    )
    parser.set_defaults(run=_run, report=None)
    to_optimizer, add = running.add_language_model_flags(parser)
    to_optimizer(
        "--mode",
        type=running.mode,
        choices=TRAINING_MODES,
        help=f"{running.MODES_HELP} (default: plus, or for Muon exact)",
    )
    to_optimizer("--seed", type=values.seed, help="default: 0")
    add("--out", type=Path, metavar="DIR", help="save a checkpoint here at the end")
    add("--save-every", **COUNT, help="and every N steps")
    add("--resume", action="store_true", help="continue from the last checkpoint in --out, if there is one")
    add("--eval-every", **COUNT, help="validate every N steps, and not only at the end")
    add("--metrics-every", **COUNT, help="measure EDQ, lost updates and norms every N steps")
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
    if last := next((record for record in reversed(report.history) if "edq" in record), None):
        edq = f"{last['edq']:.4g} of an update norm of {last['update_norm']:.4g}, at step {last['step']}"
        rows.append(("EDQ", edq))
        rows.append(("lost updates", f"{last['lost_updates']:.1%}; {last['lost_updates_visible']:.1%} without δ"))
    print("\n".join(f"{name:<23}{value}" for name, value in rows), flush=True)


def _run(args: argparse.Namespace) -> None:
    options = running.options(args)
    running.check_new_report(args.report)
    with running.on_ranks(args, (options.tp or 1) * options.pp) as is_first_rank:
        from ds_collage.training import loop

        report = loop.train(options)
        if is_first_rank:
            _print(report)
            if args.report:
                args.report.write_text(values.as_json(dataclasses.asdict(report)))
