"""One run of the Hugging Face Trainer on a pretrained model. The runs differ only in their optimizer."""

import argparse
import json
import math
import tempfile
from pathlib import Path
from typing import Any

import torch
from deepspeed.utils import safe_get_full_fp32_param
from safetensors.torch import load_file, save_file
from torch import Tensor
from torch.utils.data import SequentialSampler
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

from ds_collage._atomic import replacing, write_text
from ds_collage.training import cpu_products, launching
from ds_collage.training.memory_use import extra_peak_bytes
from evidence import CONTROL, REFERENCE
from evidence.tasks import FineTuning, Preferences, Rows, Task, in_batches

Weights = dict[str, Tensor]

# These run as their users run them: on bf16 weights and without DeepSpeed, which would add fp32 masters.
WITHOUT_DEEPSPEED = {"plain-bf16": "adamw_torch_fused", "bnb-8bit": "adamw_bnb_8bit"}
STOCK_CONFIG = {
    "train_micro_batch_size_per_gpu": "auto",
    "gradient_clipping": "auto",
    "bf16": {"enabled": True},
    "zero_optimization": {"stage": 2, "reduce_bucket_size": "auto"},
}


def load(model: str, dtype: torch.dtype) -> Any:
    loaded = AutoModelForCausalLM.from_pretrained(model, dtype=dtype)
    return loaded.to("cuda" if torch.cuda.is_available() else "cpu")


def _optimizer_arguments(optimizer: str) -> dict[str, Any]:
    if optimizer in WITHOUT_DEEPSPEED:
        return {"optim": WITHOUT_DEEPSPEED[optimizer]}
    launching.become_only_rank()
    the_one_line = {} if optimizer in (REFERENCE, CONTROL) else {"collage": {"mode": optimizer}}
    return {"bf16": True, "deepspeed": STOCK_CONFIG | the_one_line}


def _trainer(model: Any, task: Task, rows: Rows, optimizer: str, folder: str) -> Trainer:
    class TaskTrainer(Trainer):
        def _get_train_sampler(self, *_: Any) -> SequentialSampler:
            return SequentialSampler(self.train_dataset)  # so that every optimizer sees the same batches

        def compute_loss(self, model: Any, inputs: Rows, **_: Any) -> Tensor:
            if optimizer == CONTROL:
                inputs = {key: values.flip(0) for key, values in inputs.items()}
            return task.losses(model, inputs).mean()

    arguments = TrainingArguments(
        folder,
        learning_rate=task.learning_rate,
        per_device_train_batch_size=task.batch_size,
        num_train_epochs=1,
        warmup_steps=len(rows["input_ids"]) // task.batch_size // 10,
        logging_steps=1,
        save_strategy="no",
        remove_unused_columns=False,
        use_cpu=not torch.cuda.is_available(),
        report_to=[],
        **_optimizer_arguments(optimizer),
    )
    examples = [dict(zip(rows, values, strict=True)) for values in zip(*rows.values(), strict=True)]
    return TaskTrainer(model, arguments, train_dataset=examples)


def train(model_name: str, task: Task, rows: Rows, optimizer: str) -> tuple[dict[str, Any], Weights, Weights]:
    """Trains for one pass over `rows`. Returns the measurements, and the weights in bf16 and at full precision."""
    trainers = []

    def load_and_train() -> None:
        with tempfile.TemporaryDirectory() as folder, cpu_products.widened(torch.bfloat16):
            trainers.append(_trainer(load(model_name, torch.bfloat16), task, rows, optimizer, folder))
            trainers[0].train()

    peak_bytes = extra_peak_bytes(load_and_train)
    (trainer,) = trainers
    params = dict(trainer.model.named_parameters())
    shipped = {name: param.detach().cpu() for name, param in params.items()}
    full = shipped
    if optimizer not in WITHOUT_DEEPSPEED:
        full = {name: safe_get_full_fp32_param(param).cpu() for name, param in params.items()}
    losses = [round(entry["loss"], 4) for entry in trainer.state.log_history if "loss" in entry]
    return {"peak_bytes": peak_bytes, "training_losses": losses}, shipped, full


@torch.no_grad()
def held_out_loss(model: Any, weights: Weights, task: Task, rows: Rows) -> float:
    """Puts the weights into an fp32 model, so that the rounding of activations does not hide their differences."""
    for name, param in model.named_parameters():
        param.copy_(weights[name])
    return torch.cat([task.losses(model, batch) for batch in in_batches(rows, 8)]).double().mean().item()


def distance(first: Weights, second: Weights) -> float:
    return math.hypot(*((first[name].double() - second[name].double()).norm().item() for name in first))


def run(args: argparse.Namespace, task_name: str, seed: int, optimizer: str, scratch: Path) -> None:
    """Trains and evaluates once, and writes the result to `scratch`. The reference also leaves its weights there."""
    tokenizer = AutoTokenizer.from_pretrained(args.model)
    task = Preferences(args.glue, tokenizer) if task_name == "dpo" else FineTuning(args.wikitext, tokenizer)
    if not (rows_file := scratch / "rows.safetensors").exists():
        rows = task.training_rows(args.steps * task.batch_size, seed)
        rows = task.with_reference(load(args.model, torch.bfloat16), rows)
        with replacing(rows_file) as partial:
            save_file({key: values.clone() for key, values in rows.items()}, partial)
    result, shipped, full = train(args.model, task, load_file(rows_file), optimizer)

    model = load(args.model, torch.float32)
    start = {name: param.detach().to("cpu", copy=True) for name, param in model.named_parameters()}
    held_out = task.with_reference(model, task.held_out_rows(args.held_out or task.held_out_size))
    reference_file = scratch / "reference.safetensors"
    if optimizer == REFERENCE:
        save_file({name: weight.clone() for name, weight in full.items()}, reference_file)
        result["starting_loss"] = held_out_loss(model, start, task, held_out)
    reference = load_file(reference_file)
    result["distance"] = distance(full, reference) / distance(reference, start)
    result["shipped_loss"] = held_out_loss(model, shipped, task, held_out)
    result["full_loss"] = result["shipped_loss"] if full is shipped else held_out_loss(model, full, task, held_out)
    write_text(scratch / f"{optimizer}.json", json.dumps(result))
