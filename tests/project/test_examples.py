"""Runs the manual's examples, page by page and in order. Only their sizes shrink: tiny models, and two steps."""

import contextlib
import io
import json
import os
import re
import runpy
import shutil
import sys
import warnings
from pathlib import Path

import deepspeed
import pytest
import torch
from transformers import BertTokenizer

from ds_collage import cli
from ds_collage.training import models
from support import manual, processes, toy, trainer
from support.processes import ROOT
from support.runs import command_on_ranks
from support.tiny_model import write_model

# Commands that need their own environment, many nodes or many minutes, by how they start, and the test that runs each.
TESTED_ELSEWHERE = {
    "pip install .": "entry/test_packaging.py::test_the_hook_serves_the_key",
    "pip install --upgrade setuptools": "op_builder/test_toolchains.py::test_the_documented_install",
    "DS_BUILD_COLLAGE=1 pip install": "op_builder/test_toolchains.py::test_the_documented_install",
    "bash launch/quickstart.sh": "project/test_examples.py::test_the_quickstart",
    "bash launch/test.sh": "project/test_examples.py::test_ci_runs",
    "trl sft": "tools/test_tools.py::test_the_key_keeps",
    "FORCE_TORCHRUN=1 llamafactory-cli": "tools/test_tools.py::test_the_key_keeps",
    "NPROC_PER_NODE=1 swift sft": "tools/test_tools.py::test_the_key_keeps",
    "DS_COLLAGE=compact8 trl sft": "tools/test_tools.py::test_the_variable_alone",
    "launch/multinode.sh hosts": "project/test_multinode.py::test_over_ssh",
    "launch/multinode.sh --node-rank": "project/test_multinode.py::test_a_killed_node",
    "sbatch": "project/test_multinode.py::test_the_slurm_script",
    "launch/gpt30b_sweep.sh": "experiments/test_paper_sweeps.py::test_a_cell_of_the_small_sweep",
    "MICRO_BATCHES=1 launch/gpt30b_sweep.sh": "experiments/test_paper_sweeps.py::test_a_cell_of_the_small_sweep",
    "launch/model_size_sweep.sh": "experiments/test_paper_sweeps.py::test_a_cell_of_the_small_size_sweep",
    "launch/gpu_report.sh": "experiments/test_gpu_report.py::test_the_rehearsal",
    "python -m evidence": "project/test_evidence.py::test_a_stopped_script",
    "ds-collage doctor": "experiments/test_doctor.py::test_it_passes",
    "ds-collage bench": "experiments/test_bench.py::test_bench_prints",
    "ds-collage probe --model": "memory/test_probe.py::test_an_interrupted_sweep",
}
SHORT = ["--steps", 2, "--eval-sequences", 2, "--seed", 0]
SMALLER = {"train": SHORT, "compare": [*SHORT, "--save-every", 2], "glue": ["--epochs", 1]}
STOCK_CONFIG = {"train_micro_batch_size_per_gpu": 8, "optimizer": {"type": "AdamW", "params": {"lr": 1e-3}}}
PAGES = [page for page in manual.PAGES if any(block.language for block in manual.blocks(page))]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory, english):
    """The files that the examples name. A folder takes the place of each model on the Hub."""
    folder = tmp_path_factory.mktemp("inputs")
    for name in ("book.txt", "train.txt", "valid.txt", "sst2-train.txt", "sst2-dev.txt"):
        (folder / name).write_text(english.read_text()[:20_000])
    (folder / "stock_config.json").write_text(json.dumps(STOCK_CONFIG))
    (folder / "configs").symlink_to(ROOT / "configs")
    for name in ("HuggingFaceTB/SmolLM2-135M-Instruct", "distilbert/distilgpt2"):
        write_model(folder / name)
    models.find("bert-tiny").build().save_pretrained(bert := folder / "google-bert/bert-base-uncased")
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "good", "bad"]
    BertTokenizer(vocab={word: index for index, word in enumerate(words)}).save_pretrained(bert)
    for task, text in {"SST-2": "sentence\tlabel\ngood\t1\nbad\t0\n", "CoLA": "a\t1\t\tgood\na\t0\t*\tbad\n"}.items():
        (folder / "glue_data" / task).mkdir(parents=True)
        for name in ("train.tsv", "dev.tsv"):
            (folder / "glue_data" / task / name).write_text(text)
    (folder / "bin").mkdir()
    (folder / "bin" / "trl").write_text('#!/bin/sh\n[ "$7" -le 4096 ] || { echo CUDA out of memory.; exit 1; }\n')
    (folder / "bin" / "trl").chmod(0o755)
    return folder


def _in_folder(folder, function, *args):
    os.chdir(folder)
    with warnings.catch_warnings(), torch.compiler.set_stance("force_eager"):  # DeepSpeed's Muon would compile
        return function(*args)


def _run_python(code):
    with contextlib.redirect_stderr(io.StringIO()) as log:
        if code.endswith(".py"):
            runpy.run_path(code, run_name="__main__")
        else:
            exec(code, {})
    trainer.forget_earlier_cases()
    return log.getvalue()


def _train_with(text):
    """Adds what the Trainer would fill in, or a fragment leaves out. Returns the class of the engine's optimizer."""
    given = json.loads(text if text.startswith("{") else f"{{{text}}}")
    config = STOCK_CONFIG | {key: value for key, value in given.items() if value != "auto"}
    config |= {"fp16" if "fp16" in given else "bf16": given.get("fp16", {}) | {"enabled": True}}
    module = toy.model(0, torch.float16 if "fp16" in given else torch.bfloat16)
    engine = deepspeed.initialize(model=module, model_parameters=module.parameters(), config=config)[0]
    toy.train(engine, 1)
    assert engine.was_step_applied()
    return type(engine.basic_optimizer).__name__


def _run_command(words, ranks, command):
    """Returns what the command printed."""
    if words[0] == "ds-collage":
        words, redirected = (words[:-2], words[-1]) if ">" in words else (words, None)
        flags = cli._parser().parse_args(words[1:])
    if any(" ".join(words).startswith(start) for start in TESTED_ELSEWHERE):
        return ""
    if words[0] == "deepspeed":  # test_packaging.py runs the launcher, whose ranks these stand for
        log = ranks(2).run(_in_folder, Path.cwd(), _run_python, words[1])[0]
        assert "ds-collage: CollageAdamW in mode exact on the" in log
        return log
    assert words[0] == "ds-collage", f"No test runs this: {words}"
    if words[1] in SMALLER:
        pool = ranks(max(getattr(flags, name, 1) for name in ("ranks", "pp", "tp")))
        status, printed, error = pool.run(_in_folder, Path.cwd(), command_on_ranks, *words[1:], *SMALLER[words[1]])[0]
    else:
        status, printed, error = command(*words[1:])
    assert status == 0, (words, error)
    if redirected:
        assert ranks(1).run(_in_folder, Path.cwd(), _train_with, printed) == ["CollageAdamW"]
    return printed


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, inputs, ranks, command, tmp_path, monkeypatch):
    for path in inputs.iterdir():
        (tmp_path / path.name).symlink_to(path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(inputs / "bin"), prepend=os.pathsep)
    printed = None
    for block in manual.blocks(page):
        if is_file := block.remark.startswith("file: "):
            Path(block.remark.removeprefix("file: ")).write_text(block.text)
        if block.language == "json":
            assert ranks(1).run(_in_folder, tmp_path, _train_with, block.text)[0].startswith("Collage")
        elif block.language == "python" and not is_file:  # a later command runs a file
            ranks(2 if "torch.distributed" in block.text else 1).run(_in_folder, tmp_path, _run_python, block.text)
        elif block.remark == "output":
            assert block.text == printed
        else:
            assert block.language in ("bash", "python", "text", "bibtex", "")
            for words in block.commands():
                printed = _run_command(words, ranks, command)


def test_the_tests_that_run_the_other_commands_exist():
    blocks = (block for page in PAGES for block in manual.blocks(page))
    commands = [" ".join(words) for block in blocks for words in block.commands()]
    for start, test in TESTED_ELSEWHERE.items():
        file, name = test.split("::")
        assert f"\ndef {name}" in (ROOT / "tests" / file).read_text(), test
        assert any(line.startswith(start) for line in commands), start


def test_an_environment_that_has_the_package_is_used_as_it_is(tmp_path):
    """Without a package index, from a checkout that has no .venv."""
    shutil.copytree(ROOT / "launch", tmp_path / "launch")
    script = "source launch/environment.sh; use_active_environment ds_collage $0 && command -v python"
    variables = {"PYTHON": sys.executable, "PATH": os.defpath, "DS_COLLAGE_VENV": ""}
    found = processes.run("bash", "-c", script, "pytest", cwd=tmp_path, **variables).splitlines()[-1]
    assert Path(found).parent == Path(sys.executable).parent
    processes.run("bash", "-c", script, "no_such_module", cwd=tmp_path, succeeds=False, **variables)


def test_ci_runs_the_readmes_test_command():
    assert "bash launch/test.sh" in (ROOT / ".ci" / "run").read_text()


@pytest.mark.slow
def test_the_quickstart_shows_equal_losses_in_fewer_bytes(device, tmp_path):
    """In this environment, which the script takes for the one that it would install."""
    (tmp_path / "bin").symlink_to(Path(sys.executable).parent)
    script = 'source launch/environment.sh && touch "$(stamp_of "")" && bash launch/quickstart.sh'
    output = processes.run("bash", "-c", script, cwd=ROOT, DS_COLLAGE_VENV=tmp_path, STEPS=4)
    rows = [map(float, re.findall(r"\d+\.\d+", line)) for line in output.splitlines()[-3:]]
    assert ("GPU" if device.type == "cuda" else "2 CPU ranks") in output.splitlines()[-4]
    losses, _, on_both_ranks = zip(*rows, strict=True)
    assert losses == pytest.approx([losses[0]] * 3, rel=0.002)
    assert on_both_ranks[0] - on_both_ranks[1] > 3.9 and on_both_ranks[1] - on_both_ranks[2] == pytest.approx(
        4, abs=0.1
    )
