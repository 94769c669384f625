"""A transformers model from a preset, a config.json, a folder or a name on the Hugging Face Hub."""

import copy
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from ds_collage._messages import closest
from ds_collage.zero import config_file

PRESETS = Path(__file__).parents[1] / "configs" / "models"


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.json"))


@dataclass(frozen=True)
class Model:
    config: Any
    pretrained: str | None  # where the weights are, unless they start at random

    def build(self) -> Any:
        """In bf16 from the start, so that no fp32 copy ever exists."""
        if self.pretrained:
            model = AutoModelForCausalLM.from_pretrained(self.pretrained, config=self.config, dtype=torch.bfloat16)
        else:
            model = AutoModelForCausalLM.from_config(self.config, dtype=torch.bfloat16)
        return model.train()

    def parameter_count(self) -> int:
        with torch.device("meta"):
            return sum(param.numel() for param in AutoModelForCausalLM.from_config(self.config).parameters())


def find(name: str) -> Model:
    path = PRESETS / f"{name.lower()}.json" if name.lower() in preset_names() else Path(name)
    if path.is_file():
        settings = config_file.read(path)
        if "model_type" not in settings:
            raise ValueError(f"{path} has no model_type, so it is not a transformers config.json.")
        return Model(AutoConfig.for_model(**settings), None)
    try:
        return Model(AutoConfig.from_pretrained(name, trust_remote_code=False), name)
    except (OSError, ValueError) as error:
        hint = f" Did you mean {match!r}?" if (match := closest(name, preset_names())) else ""
        raise ValueError(
            f"The model {name!r} is no preset ({', '.join(preset_names())}), file, folder or name on the Hub.{hint} "
            f"transformers says: {str(error).splitlines()[0]}"
        ) from error


def resized(model: Model, layers: int, positions: int) -> Model:
    """The same architecture with random weights, at another depth and with room for so many positions."""
    config = copy.deepcopy(model.config)
    if kinds := getattr(config, "layer_types", None):
        config.layer_types = [kinds[index % len(kinds)] for index in range(layers)]
    config.num_hidden_layers = layers
    config.max_position_embeddings = max(positions, getattr(config, "max_position_embeddings", 0))
    return Model(config, None)


@dataclass(frozen=True)
class Tokenizer:
    identity: str
    size: int
    encode: Callable[[str], Any]
    save: Callable[[Path], Any] = lambda _: None


def tokenizer(name: str | None) -> Tokenizer:
    """Without a name, each UTF-8 byte is a token."""
    if name is None:
        return Tokenizer("bytes", 256, lambda text: np.frombuffer(text.encode(errors="replace"), np.uint8))
    try:
        loaded = AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"Cannot load the tokenizer {name!r}: {str(error).splitlines()[0]}") from error
    if len(loaded) <= len(loaded.all_special_tokens):  # what transformers makes of a folder without one
        raise ValueError(f"{name} has no tokenizer. Pass --tokenizer NAME, or --tokenizer bytes.")
    identity = hashlib.sha256(repr((type(loaded), sorted(loaded.get_vocab().items()))).encode()).hexdigest()
    return Tokenizer(
        identity,
        len(loaded),
        lambda text: loaded(text, add_special_tokens=False, verbose=False)["input_ids"],
        loaded.save_pretrained,
    )
