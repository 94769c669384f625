import argparse
from pathlib import Path
from typing import Any

from ds_collage import _atomic, _messages
from ds_collage.cli import running, values
from ds_collage.cli.running import COUNT
from ds_collage.storage.table import ARITHMETICS, MODE_NAMES
from ds_collage.training.options import TRAINING_MODES, Options

_USUAL_MODES = ["bf16", "light", "plus", "exact", "fp32-master"]
_COLUMNS = {
    "validation_loss": ("loss", ".4f"),
    "validation_loss_deviation": ("±", ".4f"),
    "validation_perplexity": ("perplexity", ".3f"),
    "training_perplexity": ("in training", ".3f"),
    "edq": ("EDQ", ".3g"),
    "edq_over_update_norm": ("of update", ".1%"),
    "lost_updates": ("lost", ".1%"),
    "lost_updates_visible": ("without δ", ".1%"),
    "bytes_per_parameter_per_rank": ("bytes/param", ".2f"),
    "peak_gpu_bytes": ("GPU peak bytes", ",.0f"),
    "tokens_per_second": ("tokens/s", ",.0f"),
    "speed_up": ("speed-up", ".2f"),
}


def _contender(text: str) -> str:
    name, colon, arithmetic = text.lower().partition(":")
    name = running.mode(name)
    if colon and (name not in MODE_NAMES or arithmetic not in ARITHMETICS):
        modes = ", ".join(MODE_NAMES)
        raise argparse.ArgumentTypeError(f"cannot read {text!r}: one of {modes} may end in :paper or :fused")
    return name + colon + arithmetic


def add_commands(commands: Any) -> None:
    summary = "train in several modes on the same seeds and data; write a table, JSON and the paper's plots"
    parser = commands.add_parser("compare", help=summary, description=summary, argument_default=argparse.SUPPRESS)
    parser.set_defaults(run=_run)
    to_optimizer, add = running.add_language_model_flags(parser)
    modes = f"of {', '.join(TRAINING_MODES)}; plus:paper is plus in the paper's arithmetic; {running.MODES_HELP}"
    modes += f" (default: {' '.join(_USUAL_MODES)})"
    to_optimizer("--mode", "--modes", dest="modes", type=_contender, nargs="+", metavar="MODE", help=modes)
    to_optimizer(
        "--seed", "--seeds", dest="seeds", type=values.seed, nargs="+", default=[0], metavar="N", help="default: 0"
    )
    add("--out", type=Path, required=True, metavar="DIR", help="for results; a comparison that is there resumes")
    add(
        "--save-every", **COUNT, help="steps between checkpoints, of which each run keeps the last (default: a quarter)"
    )
    add("--eval-every", **COUNT, help="default: a tenth of the steps")
    add("--metrics-every", **COUNT, help="default: a fiftieth of the steps, and at least 5")
    add("--json", action="store_true", default=False, help="print JSON instead of the table")


def _table(title: str, rows: dict[str, dict[str, Any]]) -> str:
    columns = {key: column for key, column in _COLUMNS.items() if any(row[key] is not None for row in rows.values())}
    cells = [
        [mode, *("-" if row[key] is None else format(row[key], style) for key, (_, style) in columns.items())]
        for mode, row in rows.items()
    ]
    legend = (
        "Loss and perplexity are on the validation text, and ± is the standard deviation over seeds.\n"
        "The perplexity in training is over the last 5% of the steps. The speed-up is against fp32-master.\n"
        "EDQ and lost updates are means over the measured steps. Bytes are live tensors on each rank after backward."
    )
    return "\n\n".join([title, _messages.table([["", *(heading for heading, _ in columns.values())], *cells]), legend])


def _usual_modes(options: Options) -> list[str]:
    from ds_collage.config import rules
    from ds_collage.training import settings

    algorithm = rules.algorithm_of(settings.converted_config(options)["optimizer"]["type"])
    assert algorithm
    usual = _USUAL_MODES if options.dtype == "bf16" else ["light", "plus", "fp32-master"]
    return [mode for mode in usual if mode in algorithm.modes or mode not in MODE_NAMES]


def _run(args: argparse.Namespace) -> None:
    steps = getattr(args, "steps", Options.steps)
    every = {
        "save_every": -(-steps // 4),
        "eval_every": -(-steps // 10),
        "metrics_every": min(steps, max(5, steps // 50)),
    }
    options = running.options(args, **every)
    seeds = list(dict.fromkeys(args.seeds))
    with running.on_ranks(args, (options.tp or 1) * options.pp) as is_first_rank:
        from ds_collage.experiments.compare import plots, runs, summary

        modes = list(dict.fromkeys(getattr(args, "modes", None) or _usual_modes(options)))
        finished = list(runs.run_all(options, modes, seeds))
        if not is_first_rank:
            return
        first, rows = finished[0], summary.summarize(finished)
        over = f"{len(seeds)} seeds" if len(seeds) > 1 else "1 seed"
        title = (
            f"{options.model} ({first['parameters']:,} parameters) on {options.text.name}: {steps:,} steps, "
            f"{first['ranks']} × {first['device']}, ZeRO {first['zero']}, {over}"
        )
        results = values.as_json({"settings": runs.shared_settings(options), "modes": rows, "runs": finished})
        _atomic.write_text(args.out / "results.json", results)
        _atomic.write_text(args.out / "results.txt", _table(title, rows) + "\n")
        plots.draw(finished, title, args.out)
        print(results if args.json else f"{_table(title, rows)}\nThe plots and results.json are in {args.out}.")
