"""The data and the loss of the two tasks: fine-tuning on WikiText-2, and DPO on SST-2's film reviews."""

import random
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ds_collage.experiments.glue.examples import read_tsv
from ds_collage.experiments.glue.tasks import TASKS

Rows = dict[str, Tensor]  # each tensor has a row for every example
IGNORED = -100  # a label that adds nothing to the loss


def token_losses(model: Any, rows: Rows) -> Tensor:
    """Returns the loss of each label, in fp32 and in the shape of the labels less their first column."""
    inputs, labels = rows["input_ids"][..., :-1], rows["labels"][..., 1:]
    # Padding comes last, so causal attention needs no mask.
    logits = model(input_ids=inputs.flatten(0, -2).to(model.device), use_cache=False).logits.flatten(0, 1).float()
    losses = torch.nn.functional.cross_entropy(logits, labels.flatten().to(model.device), reduction="none")
    return losses.view(labels.shape)


def in_batches(rows: Rows, size: int) -> list[Rows]:
    count = len(rows["input_ids"])
    return [{key: values[first : first + size] for key, values in rows.items()} for first in range(0, count, size)]


class Task(ABC):
    learning_rate: float
    batch_size: int
    held_out_size: int

    @abstractmethod
    def training_rows(self, count: int, seed: int) -> Rows: ...

    @abstractmethod
    def held_out_rows(self, count: int) -> Rows: ...

    @abstractmethod
    def losses(self, model: Any, rows: Rows) -> Tensor:
        """Returns the loss of each example."""

    def with_reference(self, model: Any, rows: Rows) -> Rows:
        """Adds whatever the loss needs to know of the model before training."""
        return rows


class FineTuning(Task):
    """Next-token prediction, at the default learning rate of TRL's SFTTrainer."""

    learning_rate, batch_size, held_out_size = 2e-5, 2, 64
    length = 129  # 128 tokens are predicted

    def __init__(self, wikitext: Path, tokenizer: Any) -> None:
        self._folder, self._tokenizer = wikitext, tokenizer

    def _rows(self, name: str, count: int, seed: int) -> Rows:
        paragraphs = [line for line in (self._folder / name).read_text(encoding="utf-8").splitlines() if line.strip()]
        random.Random(seed).shuffle(paragraphs)
        rows = []
        for paragraph in paragraphs:
            if len(tokens := self._tokenizer(paragraph).input_ids) >= self.length:
                rows.append(tokens[: self.length])
            if len(rows) == count:
                return dict.fromkeys(("input_ids", "labels"), torch.tensor(rows))
        raise ValueError(f"{self._folder / name} has {len(rows)} lines of {self.length} tokens, and needs {count}.")

    def training_rows(self, count: int, seed: int) -> Rows:
        return self._rows("train.txt", count, seed)

    def held_out_rows(self, count: int) -> Rows:
        return self._rows("valid.txt", count, seed=0)

    def losses(self, model: Any, rows: Rows) -> Tensor:
        return token_losses(model, rows).mean(dim=1)


class Preferences(Task):
    """DPO that prefers a positive review to a negative one, with the defaults of TRL's DPOTrainer."""

    learning_rate, batch_size, held_out_size = 1e-6, 4, 128
    beta = 0.1
    prompt = "My review of the film:"
    shortest, longest = 10, 27  # a review's tokens

    def __init__(self, glue: Path, tokenizer: Any) -> None:
        self._folder, self._tokenizer = glue / "SST-2", tokenizer

    def _rows(self, name: str, count: int, seed: int) -> Rows:
        examples = read_tsv(TASKS["sst2"], self._folder / name)
        random.Random(seed).shuffle(examples)
        prompt = self._tokenizer(self.prompt).input_ids
        negative: list[list[int]] = []
        positive: list[list[int]] = []
        for example in examples:
            review = self._tokenizer(f" {example.texts[0]}").input_ids
            if self.shortest <= len(review) <= self.longest:
                padding = [IGNORED] * (self.longest - len(review))
                (positive if example.label else negative).append([IGNORED] * len(prompt) + review + padding)
            if min(len(positive), len(negative)) == count:
                labels = torch.tensor(list(zip(positive, negative, strict=False)))  # pair, chosen or rejected, token
                inputs = labels.clamp(min=0)
                inputs[..., : len(prompt)] = torch.tensor(prompt)
                return {"input_ids": inputs, "labels": labels}
        raise ValueError(f"{self._folder / name} has too few reviews for {count} pairs.")

    def training_rows(self, count: int, seed: int) -> Rows:
        return self._rows("train.tsv", count, seed)

    def held_out_rows(self, count: int) -> Rows:
        return self._rows("dev.tsv", count, seed=0)

    def _margins(self, model: Any, rows: Rows) -> Tensor:
        """Returns the log-probability of the chosen review less that of the rejected one."""
        chosen, rejected = token_losses(model, rows).sum(dim=2).unbind(dim=1)
        return rejected - chosen

    @torch.no_grad()
    def with_reference(self, model: Any, rows: Rows) -> Rows:
        margins = [self._margins(model, batch) for batch in in_batches(rows, self.batch_size)]
        return rows | {"reference_margin": torch.cat(margins).cpu()}

    def losses(self, model: Any, rows: Rows) -> Tensor:
        gain = self._margins(model, rows) - rows["reference_margin"].to(model.device)
        return -torch.nn.functional.logsigmoid(self.beta * gain)
