"""Fine-tunes one model on one task, and scores it on the task's validation sets."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from ds_collage.experiments.glue import tasks
from ds_collage.experiments.glue.examples import Example
from ds_collage.training import cpu_products, models, settings, tokenizing
from ds_collage.training.corpus import shuffled_indices
from ds_collage.training.job import Job
from ds_collage.training.loop import progress_bar
from ds_collage.training.options import Options

# The paper's learning rate, and for the rest the Hugging Face Trainer's defaults, which the paper used.
DEFAULTS: dict[str, Any] = {"lr": 2e-5, "betas": [0.9, 0.999], "weight_decay": 0.0, "warmup": 0}
BATCH_SIZE = 32


def _batch(examples: list[Example], tokenizer: tokenizing.Tokenizer, seq_len: int) -> dict[str, Tensor]:
    inputs = tokenizer.examples([example.texts for example in examples], seq_len)
    return {**inputs, "labels": torch.tensor([example.label for example in examples])}


def _predictions(job: Job, examples: list[Example], tokenizer: tokenizing.Tokenizer, seq_len: int) -> list[float]:
    # Like lengths together, so that little is padding. The last batch is filled up, since all ranks must take part.
    order = sorted(range(len(examples)), key=lambda index: sum(map(len, examples[index].texts)))
    found: dict[int, float] = {}
    for first in range(0, len(order), job.batch_size):
        indices = [order[min(place, len(order) - 1)] for place in range(first, first + job.batch_size)]
        logits = job.logits(_batch([examples[index] for index in indices], tokenizer, seq_len))
        found.update(zip(indices, (logits.argmax(1) if logits.shape[1] > 1 else logits[:, 0]).tolist(), strict=True))
    return [found[index] for index in range(len(examples))]


def fine_tune(
    task: tasks.Task, sets: dict[str, list[Example]], options: Options, epochs: float | None
) -> dict[str, Any]:
    """Fine-tunes, and returns the scores and the history. Call it on every rank."""
    model = models.classifier(models.find(options.model), len(task.labels) or 1)
    tokenizer = tokenizing.tokenizer(options.tokenizer or model.pretrained, model.config.vocab_size)
    ranks, training = torch.distributed.get_world_size(), sets["train"]
    micro_batch = options.micro_batch or max(1, BATCH_SIZE // (ranks * (options.accumulation or 1)))
    steps = math.ceil((epochs or task.epochs) * len(training) / (micro_batch * (options.accumulation or 1) * ranks))
    defaults = {key: value for key, value in DEFAULTS.items() if getattr(options, key) is None}
    options = dataclasses.replace(options, **defaults, micro_batch=micro_batch, steps=steps, linear_decay=True)
    config = settings.ds_config(options, model.config)
    with cpu_products.widened(settings.dtype_of(config)), Job(model, config, options) as job:
        history = []
        for step in progress_bar(0, steps, f"{task.folder}, {options.mode}"):
            indices = shuffled_indices(len(training), (step - 1) * job.batch_size, job.batch_size, options.seed)
            history.append(job.step(_batch([training[index] for index in indices], tokenizer, options.seq_len)))
        scores: dict[str, float] = {}
        for file, _ in task.validation:
            predictions = _predictions(job, sets[file], tokenizer, options.seq_len)
            found = tasks.scores(task, [example.label for example in sets[file]], predictions)
            scores |= {name + file.removeprefix("dev"): value for name, value in found.items()}
    return {"task": task.folder, "mode": options.mode, "seed": options.seed, "scores": scores, "history": history}
