"""The steps that run TRL's own SFT script, which never imports ds-collage."""

import functools
import importlib.util
import json
import re
import shutil
import statistics
from pathlib import Path

import torch
import transformers

from ds_collage.experiments.gpu_report import inputs
from ds_collage.experiments.gpu_report.steps import FAILED, SKIPPED, Attempt, Ended, Setting, Step, Steps
from ds_collage.experiments.gpu_report.training import check_against_stock
from ds_collage.training import launching, models

_MODEL, _DATA, _OUT = Path("sft-model"), Path("sft-data"), Path("sft-out")
_EXAMPLES, _EXAMPLE_BYTES = 256, 256
_BASELINES = {True: "stock DeepSpeed", False: "without DeepSpeed"}  # by whether the job has an engine


@functools.cache
def _write_model_and_data(preset: str) -> None:
    tokenizer = transformers.ByT5Tokenizer()  # it reads bytes, and so needs no files
    tokenizer.save_pretrained(_MODEL)
    special = {"bos_token_id": None, "eos_token_id": tokenizer.eos_token_id, "pad_token_id": tokenizer.pad_token_id}
    torch.manual_seed(0)
    models.Model(inputs.model_config(preset, vocab_size=len(tokenizer), **special), None).build().save_pretrained(
        _MODEL
    )
    text = inputs.text().read_text()
    examples = (text[start : start + _EXAMPLE_BYTES] for start in range(0, len(text), len(text) // _EXAMPLES))
    _DATA.mkdir()
    (_DATA / "train.jsonl").write_text("\n".join(json.dumps({"text": example}) for example in examples))


def _ds_config(mode: str | None) -> Path:
    automatic = "train_micro_batch_size_per_gpu", "gradient_accumulation_steps", "gradient_clipping"
    config = {**dict.fromkeys(automatic, "auto"), "bf16": {"enabled": True}, "zero_optimization": {"stage": 2}}
    path = Path(f"ds_config-{mode or 'stock'}.json")
    path.write_text(json.dumps(config | ({"collage": {"mode": mode}} if mode else {})))
    return path


def _sft(name: str, has_engine: bool, mode: str | None, attempt: Attempt) -> None:
    if not importlib.util.find_spec("trl"):
        raise Ended(SKIPPED, "TRL is not installed.")
    steps = attempt.setting.sizes.fine_tuning_steps
    _write_model_and_data(attempt.setting.sizes.fine_tuned_model)
    shutil.rmtree(_OUT, ignore_errors=True)
    words = ["python", "-m", "trl.scripts.sft", "--model_name_or_path", _MODEL, "--dataset_name", _DATA]
    words += ["--output_dir", _OUT, "--bf16", "true", "--use_cpu", str(not attempt.setting.on_gpu)]
    words += ["--report_to", "none", *(["--dtype", "bfloat16"] if mode and not has_engine else [])]
    words += ["--max_steps", steps, "--save_steps", steps, "--logging_steps", 1, "--learning_rate", 1e-4]
    if has_engine:
        output = attempt.run(*words, "--deepspeed", _ds_config(mode), check=True, **launching.one_rank_variables())
    else:
        output = attempt.run(*words, DS_COLLAGE=mode or "")
    history = json.loads((_OUT / f"checkpoint-{steps}" / "trainer_state.json").read_text())["log_history"]
    losses = [entry["loss"] for entry in history if "loss" in entry]
    line = re.search(r"ds-collage: \w+ in mode \S+ on the (\w+) kernel.*", output.log)
    kernel, last = line[1] if line else None, statistics.mean(losses[-(steps // 4) :])
    attempt.record.data, attempt.record.text = (
        {"kernel": kernel, "losses": losses, "loss": last},
        line[0] if line else "",
    )
    if kernel == "torch" or bool(kernel) != bool(mode):
        raise Ended(FAILED, f"The job asked for {mode or 'stock'}, and ran on the kernel {kernel}.")
    if not last < losses[0]:
        raise Ended(FAILED, f"The loss went from {losses[0]} to {last}.")
    difference = check_against_stock(attempt, _BASELINES[has_engine], "loss") if mode else ""
    header = ["Job", "Kernel", "First loss", "Mean of the last quarter", "Against stock"]
    attempt.record.tables.append([header, [name, kernel or "", f"{losses[0]:.4f}", f"{last:.4f}", difference]])


def trl(_: Setting) -> Steps:
    jobs = [(_BASELINES[True], True, None), ("the key, exact", True, "exact")]
    jobs += [(_BASELINES[False], False, None), ("the variable, compact8", False, "compact8")]
    return Steps([Step(job[0], functools.partial(_sft, *job)) for job in jobs])
