"""Turns a text into batches. Their order depends only on the seed, so a run's position is a single number."""

import functools
import math
import random
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from ds_collage.training import models, text, tokenizing
from ds_collage.training.options import Options

HELD_OUT_SHARE = 0.05
MASKED_SHARE = 0.15
IGNORED = -100  # a label that adds nothing to the loss


def masked(tokens: Tensor, tokenizer: tokenizing.Tokenizer, seed: int) -> dict[str, Tensor]:
    """Applies BERT's masking: of the chosen tokens 80% are hidden, 10% replaced at random and 10% kept.

    Every row has the same number chosen, so the mean of the micro-batches' losses is the batch's loss.
    """
    generator = torch.Generator().manual_seed(seed)
    count = max(1, round(MASKED_SHARE * tokens.shape[1]))
    chosen = torch.rand(tokens.shape, generator=generator).argsort() < count
    fate = torch.rand(tokens.shape, generator=generator)
    other = torch.randint(tokenizer.size, tokens.shape, generator=generator)
    changed = torch.where(fate < 0.8, torch.tensor(tokenizer.mask), torch.where(fate < 0.9, other, tokens))
    inputs, labels = torch.where(chosen, changed, tokens), tokens.masked_fill(~chosen, IGNORED)
    inputs, labels = (torch.nn.functional.pad(rows, (1, 1), value=IGNORED) for rows in (inputs, labels))
    inputs[:, 0], inputs[:, -1] = torch.tensor(tokenizer.first), torch.tensor(tokenizer.last)
    return {"input_ids": inputs, "labels": labels}


def causal(tokens: Tensor) -> dict[str, Tensor]:
    return {"input_ids": tokens, "labels": tokens}


class Corpus:
    def __init__(self, options: Options, model: models.Model) -> None:
        self._masked, self._seed = model.task == models.MASKED, options.seed
        tokenizer_name = options.tokenizer or model.pretrained
        self.tokenizer = tokenizer = tokenizing.tokenizer(tokenizer_name, model.config.vocab_size)
        if self._masked and None in (tokenizer.mask, tokenizer.first, tokenizer.last):
            raise ValueError("A masked language model needs a tokenizer with mask, cls and sep tokens, such as BERT's.")
        length = options.seq_len - 2 if self._masked else options.seq_len  # room for the cls and sep tokens
        if length < 1:
            raise ValueError("A masked language model needs a --seq-len of at least 3.")
        if length < 2 and not self._masked:
            raise ValueError("--seq-len must be at least 2: the first token of a sequence is only read, not predicted.")
        tokens = text.tokens(options.text, tokenizer, options.encoding, options.text_key)
        if options.valid:
            held_out = text.tokens(options.valid, tokenizer, options.encoding, options.text_key)
        else:
            cut = max(0, len(tokens) - max(int(HELD_OUT_SHARE * len(tokens)), length))
            tokens, held_out = tokens[:cut], tokens[cut:]
        self._training = Sequences(tokens, length, f"The training part of {options.text}")
        self._validation = Sequences(held_out, length, str(options.valid))
        self.count = self._training.count

    def training_batch(self, first: int, size: int) -> dict[str, Tensor]:
        tokens = self._training.shuffled(first, size, self._seed)
        return masked(tokens, self.tokenizer, hash((self._seed, first))) if self._masked else causal(tokens)

    def validation_batches(self, size: int, most: int) -> list[dict[str, Tensor]]:
        """Returns batches with the same text and masks for every seed."""
        total = size * max(1, min(most, self._validation.count) // size)
        tokens = self._validation.spread(0, total, total)
        whole = masked(tokens, self.tokenizer, 0) if self._masked else causal(tokens)
        return [{key: rows[first : first + size] for key, rows in whole.items()} for first in range(0, total, size)]


@functools.lru_cache(maxsize=4)
def _permutation(count: int, seed: int, epoch: int) -> tuple[int, int]:
    """Returns a (stride, shift) that visits each of `count` indices once, without a table."""
    generator = random.Random(f"{seed} {epoch}")
    while math.gcd(stride := generator.randint(count // 4, count - count // 4), count) != 1:
        pass
    return stride, generator.randrange(count)


def shuffled_indices(count: int, first: int, size: int, seed: int) -> list[int]:
    """Returns samples [first, first + size) of an endless stream, in which each epoch has its own order."""
    indices = []
    for epoch, place in (divmod(sample, count) for sample in range(first, first + size)):
        stride, shift = _permutation(count, seed, epoch)
        indices.append((place * stride + shift) % count)
    return indices


class Sequences:
    def __init__(self, tokens: np.ndarray, length: int, what: str) -> None:
        self._tokens, self._length = tokens, length
        self.count = len(tokens) // length
        if not self.count:
            raise ValueError(f"{what} has {len(tokens)} tokens, fewer than --seq-len {length}. Give more text.")

    def at(self, indices: Iterable[int]) -> torch.Tensor:
        rows = [self._tokens[index * self._length : (index + 1) * self._length] for index in indices]
        return torch.from_numpy(np.stack(rows).astype(np.int64))

    def shuffled(self, first: int, size: int, seed: int) -> torch.Tensor:
        return self.at(shuffled_indices(self.count, first, size, seed))

    def spread(self, first: int, size: int, total: int) -> torch.Tensor:
        """Returns samples [first, first + size) of `total` that are evenly spread over the text."""
        return self.at(sample * self.count // total for sample in range(first, first + size))
