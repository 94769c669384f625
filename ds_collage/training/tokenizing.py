"""A transformers tokenizer, or UTF-8 bytes as tokens."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import AutoTokenizer


class Tokenizer:
    """Each UTF-8 byte is a token. The special ones are bytes that UTF-8 never uses."""

    identity, size = "bytes", 256
    mask: int | None = 0xFF
    first: int | None = 0xFE
    last: int | None = 0xFD

    def encode(self, text: str) -> Any:
        return np.frombuffer(text.encode(errors="replace"), np.uint8)

    def examples(self, texts: Sequence[Sequence[str]], most: int) -> dict[str, Tensor]:
        """Returns a padded batch for a classifier, with one text or two in each row."""
        rows = []
        for parts in texts:
            room = (most - 1) // len(parts) - 1
            tokens = [token for part in parts for token in (*self.encode(part)[:room].tolist(), self.last)]
            rows.append(torch.tensor([self.first, *tokens]))
        padded = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True)
        lengths = torch.tensor([len(row) for row in rows])
        return {"input_ids": padded, "attention_mask": (torch.arange(padded.shape[1]) < lengths[:, None]).long()}

    def save(self, folder: Path) -> None:
        """Saves nothing, since bytes need no vocabulary file."""


class _Pretrained(Tokenizer):
    def __init__(self, loaded: Any) -> None:
        self._loaded, self.size = loaded, len(loaded)
        self.identity = hashlib.sha256(repr((type(loaded), sorted(loaded.get_vocab().items()))).encode()).hexdigest()
        self.mask, self.first, self.last = loaded.mask_token_id, loaded.cls_token_id, loaded.sep_token_id

    def encode(self, text: str) -> Any:
        return self._loaded(text, add_special_tokens=False, verbose=False)["input_ids"]

    def examples(self, texts: Sequence[Sequence[str]], most: int) -> dict[str, Tensor]:
        columns = map(list, zip(*texts, strict=True))
        return dict(self._loaded(*columns, padding=True, truncation=True, max_length=most, return_tensors="pt"))

    def save(self, folder: Path) -> None:
        self._loaded.save_pretrained(folder)


def tokenizer(name: str | None, vocabulary: int | None = None) -> Tokenizer:
    found = Tokenizer() if name in (None, "bytes") else _Pretrained(_load(str(name)))
    if vocabulary and found.size > vocabulary:
        raise ValueError(f"The tokenizer has {found.size} tokens, and the model only {vocabulary}.")
    return found


def _load(name: str) -> Any:
    try:
        loaded = AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"Cannot load the tokenizer {name!r}: {str(error).splitlines()[0]}") from error
    if len(loaded) <= len(loaded.all_special_tokens):  # what transformers makes of a folder without one
        raise ValueError(f"{name} has no tokenizer. Pass --tokenizer NAME, or --tokenizer bytes.")
    return loaded
