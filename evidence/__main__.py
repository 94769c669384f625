"""Makes the runs that have no result file yet. A script that was stopped goes on with the run that it was in.

Each task and seed leaves one small JSON file. On one core, each of the nine takes up to about an hour. To use more
cores, start the script several times with different tasks or seeds, and set OMP_NUM_THREADS.
"""

import argparse
import importlib.metadata
import json
import multiprocessing
import os
import shutil
import subprocess
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

from ds_collage import __version__
from ds_collage._atomic import write_text
from evidence import CONTROL, REFERENCE, RESULTS, TASKS, tuning

TUNING_OPTIMIZERS = (REFERENCE, CONTROL, *tuning.WITHOUT_DEEPSPEED, "exact", "compact8", "compact7")
PRETRAINING_OPTIMIZERS = (REFERENCE, "compact9", "compact8", "compact7", "compact6")
PRETRAINING_SCRIPT = Path(__file__).parents[1] / "launch" / "quality.sh"
PACKAGES = ("deepspeed", "torch", "transformers", "bitsandbytes")


def tuning_runs(args: argparse.Namespace, task: str, seed: int, scratch: Path) -> dict[str, Any]:
    runs = {}
    for optimizer in TUNING_OPTIMIZERS:
        if not (result := scratch / f"{optimizer}.json").exists():
            print(f"{task}, seed {seed}: {optimizer}", flush=True)
            # A new process for each run, so that its peak memory is its own.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                process.submit(tuning.run, args, task, seed, optimizer, scratch).result()
        runs[optimizer] = json.loads(result.read_text())
    return {"model": args.model, "runs": runs}


def pretraining_runs(args: argparse.Namespace, seed: int, scratch: Path) -> dict[str, Any]:
    work = "pretrain-1e-3"
    command = ["bash", *map(str, (PRETRAINING_SCRIPT, args.wikitext, args.glue, scratch)), *PRETRAINING_OPTIMIZERS]
    subprocess.run(command, env=os.environ | {"WORKS": work, "SEEDS": str(seed)}, check=True)
    reports = {
        mode: json.loads((scratch / f"{work}-{mode}-{seed}.json").read_text()) for mode in PRETRAINING_OPTIMIZERS
    }
    return {
        "model": reports[REFERENCE]["model"],
        "runs": {mode: {"shipped_loss": report["validation_loss"]} for mode, report in reports.items()},
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m evidence", description=__doc__)
    parser.add_argument("wikitext", type=Path, help="the folder of WikiText-2's train.txt and valid.txt")
    parser.add_argument("glue", type=Path, help="the folder that holds GLUE's SST-2 folder")
    parser.add_argument("--task", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--seed", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--results", type=Path, default=RESULTS, help="default: the committed results")
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct", help="for fine-tuning and DPO")
    parser.add_argument("--steps", type=int, default=120, help="for fine-tuning and DPO")
    parser.add_argument("--held-out", type=int, help="examples to evaluate on, for fine-tuning and DPO")
    args = parser.parse_args()

    for task in args.task:
        for seed in args.seed:
            if (target := args.results / f"{task}-seed{seed}.json").exists():
                print(f"Keeping {target}. Remove it, or choose other --results, to run it again.")
                continue
            (scratch := target.with_suffix(".unfinished")).mkdir(parents=True, exist_ok=True)
            if task == "pretraining":
                result = pretraining_runs(args, seed, scratch)
            else:
                result = tuning_runs(args, task, seed, scratch)
            device = torch.cuda.get_device_name() if torch.cuda.is_available() else "CPU"
            versions = {"ds-collage": __version__} | {name: importlib.metadata.version(name) for name in PACKAGES}
            write_text(target, json.dumps({"device": device, "versions": versions, **result}) + "\n")
            shutil.rmtree(scratch)


if __name__ == "__main__":
    main()
