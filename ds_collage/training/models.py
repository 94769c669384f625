"""A transformers model from a preset, a config.json, a folder or a name on the Hugging Face Hub."""

import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor
from transformers import AutoConfig
from transformers.models.auto.modeling_auto import MODEL_FOR_MASKED_LM_MAPPING_NAMES

from ds_collage._messages import closest
from ds_collage.checkpoint.model_files import dtype_key
from ds_collage.config import reading

PRESETS = Path(__file__).parents[1] / "configs" / "models"
CAUSAL, MASKED, CLASSES = "CausalLM", "MaskedLM", "SequenceClassification"


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.json"))


@dataclass(frozen=True)
class Model:
    config: Any
    pretrained: str | None  # where the weights are, unless they start at random
    classifies: bool = False

    @property
    def task(self) -> str:
        decodes = getattr(self.config, "is_decoder", False) or getattr(self.config, "is_encoder_decoder", False)
        encoder = self.config.model_type in MODEL_FOR_MASKED_LM_MAPPING_NAMES and not decodes
        return CLASSES if self.classifies else MASKED if encoder else CAUSAL

    @property
    def _maker(self) -> Any:
        return getattr(transformers, f"AutoModelFor{self.task}")

    def build(self, dtype: torch.dtype = torch.bfloat16) -> Any:
        """In its dtype from the start, so that no fp32 copy ever exists."""
        in_dtype = {dtype_key(self.config): dtype}
        if self.pretrained:
            options = {"config": self.config, "ignore_mismatched_sizes": self.classifies, **in_dtype}
            return self._maker.from_pretrained(self.pretrained, **options).train()
        return self._maker.from_config(self.config, **in_dtype).train()

    def parameter_count(self) -> int:
        with torch.device("meta"):
            return sum(param.numel() for param in self._maker.from_config(self.config).parameters())

    def loss(self, forward: Any, batch: dict[str, Tensor]) -> Tensor:
        if self.task == CAUSAL:
            return forward(**batch).loss
        # transformers would compute these two in 16 bits.
        logits = forward(**{key: rows for key, rows in batch.items() if key != "labels"}).logits.float()
        if logits.shape[-1] == 1:
            return torch.nn.functional.mse_loss(logits[:, 0], batch["labels"].float())
        return torch.nn.functional.cross_entropy(logits.flatten(0, -2), batch["labels"].flatten())


def find(name: str) -> Model:
    path = PRESETS / f"{name.lower()}.json" if name.lower() in preset_names() else Path(name)
    if path.is_file():
        settings = reading.read(path)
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


def classifier(model: Model, labels: int) -> Model:
    """With a new head. One label makes it a regression."""
    config = copy.deepcopy(model.config)
    config.num_labels = labels
    if model.task != MASKED and getattr(config, "pad_token_id", None) is None:
        raise ValueError(f"Classifying needs an encoder such as BERT, and a {config.model_type} model is none.")
    return Model(config, model.pretrained, classifies=True)
