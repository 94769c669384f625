import argparse
import dataclasses
import itertools
import math
import random
from pathlib import Path
from typing import Any

from ds_collage._messages import unknown
from ds_collage.cli import running, values
from ds_collage.cli.running import COUNT
from ds_collage.experiments.compare import summary
from ds_collage.experiments.glue import examples, table
from ds_collage.experiments.glue.tasks import TASKS, key_of


def _task(text: str) -> str:
    if key_of(text) not in TASKS:
        raise argparse.ArgumentTypeError(unknown("task", text, TASKS))
    return key_of(text)


def _epochs(text: str) -> float:
    try:
        epochs = float(text)
    except ValueError:
        epochs = math.nan
    if not 0 < epochs < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")
    return epochs


def add_commands(commands: Any) -> None:
    text = "fine-tune an encoder on GLUE tasks, and score it on their validation sets"
    parser = commands.add_parser("glue", help=text, description=text, argument_default=argparse.SUPPRESS)
    parser.set_defaults(run=_run, report=None, epochs=None, max_examples=None)
    add = parser.add_argument
    add("--model", required=True, help="a folder, such as `ds-collage export` writes, or a name on the Hub")
    add("--tokenizer", help="a folder, a name, or `bytes` (default: the model's)")
    several: dict[str, Any] = {"nargs": "+", "metavar": "NAME"}
    add("--task", "--tasks", dest="tasks", type=_task, **several, default=[*TASKS], help=f"default: {' '.join(TASKS)}")
    add("--data", default=examples.HUB_NAME, help="GLUE's TSV folder, or a `datasets` name (default: %(default)s)")
    add("--mode", "--modes", dest="modes", type=running.mode, **several, default=["plus"], help="default: plus")
    add("--seed", "--seeds", dest="seeds", type=values.seed, nargs="+", default=[0], metavar="N", help="default: 0")
    add("--epochs", type=_epochs, help="default: 3, and 5 for MRPC")
    add("--max-examples", **COUNT, help="train on a fixed random sample of so many")
    add("--lr", type=values.finite, help="falls linearly to zero (default: 2e-5)")
    add("--micro-batch", **COUNT, help="on each rank (default: what makes a batch of 32)")
    add("--accumulation", **COUNT, help="micro-batches in a step (default: 1)")
    add("--seq-len", type=values.length, metavar="N", help="longer examples are cut (default: 128)")
    add("--dtype", type=str.lower, choices=["bf16", "fp16"], help="of the model (default: bf16)")
    add("--ranks", **COUNT, help="to start here, unless a launcher has (default: every GPU, or 1)")
    add("--zero", type=int, choices=range(4), help="default: 2")
    add("--metrics-every", **COUNT, help="put EDQ, lost updates and norms into the report")
    add("--report", type=Path, metavar="FILE", help="write the scores and every step's loss to this new JSON file")


def _run(args: argparse.Namespace) -> None:
    base = running.options(args, text=Path(args.data))
    running.check_new_report(args.report)
    with running.on_ranks(args) as is_first_rank:
        from ds_collage.experiments.glue.fine_tuning import fine_tune

        # All are read first, so that a bad file does not show hours from now.
        data = {name: examples.load(TASKS[name], args.data) for name in args.tasks}
        for sets in data.values():
            if args.max_examples and args.max_examples < len(sets["train"]):
                sets["train"] = random.Random(0).sample(sets["train"], args.max_examples)
        results = []
        for name, seed, mode in itertools.product(data, dict.fromkeys(args.seeds), dict.fromkeys(args.modes)):
            options = dataclasses.replace(base, mode=mode, seed=seed)
            results.append(fine_tune(TASKS[name], data[name], options, args.epochs))
            if is_first_rank and args.report:  # after each run, so that an interruption keeps the finished ones
                args.report.write_text(values.as_json({"model": args.model, "runs": results}))
        if is_first_rank:
            print(table.table(summary.by_mode(results)))
