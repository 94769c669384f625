"""A transformers model from a preset, a config.json, a folder or a name on the Hugging Face Hub."""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from transformers.models.auto.modeling_auto import MODEL_FOR_MASKED_LM_MAPPING_NAMES

from ds_collage.checkpoint.model_files import dtype_key
from ds_collage.training import architectures, model_config

CAUSAL, MASKED, CLASSES = "CausalLM", "MaskedLM", "SequenceClassification"


@dataclass(frozen=True)
class Model:
    config: Any
    pretrained: str | None  # where the weights are, unless they start at random
    classifies: bool = False
    whole: bool = False  # with its towers or its encoder, and its own loss

    @property
    def task(self) -> str:
        if self.whole:
            return architectures.task_of(self.config)
        decodes = getattr(self.config, "is_decoder", False) or getattr(self.config, "is_encoder_decoder", False)
        encoder = self.config.model_type in MODEL_FOR_MASKED_LM_MAPPING_NAMES and not decodes
        return CLASSES if self.classifies else MASKED if encoder else CAUSAL

    def build(self, dtype: torch.dtype = torch.bfloat16) -> Any:
        """Builds the model in its dtype from the start, so that no fp32 copy ever exists."""
        maker, in_dtype = architectures.maker(self.task), {dtype_key(self.config): dtype}
        if self.pretrained:
            options = {"config": self.config, "ignore_mismatched_sizes": self.classifies, **in_dtype}
            return maker.from_pretrained(self.pretrained, **options).train()
        return maker.from_config(self.config, **in_dtype).train()

    def parameter_count(self) -> int:
        """Counts the parameters on the meta device. Raises ValueError if the model cannot be built."""
        with architectures.building(self.config), torch.device("meta"):
            return architectures.maker(self.task).from_config(self.config).num_parameters()

    def loss(self, forward: Any, batch: dict[str, Tensor]) -> Tensor:
        if self.task == CAUSAL or self.whole:
            return architectures.loss(forward, batch)
        # transformers would compute these two in 16 bits.
        logits = forward(**{key: rows for key, rows in batch.items() if key != "labels"}).logits.float()
        if logits.shape[-1] == 1:
            return torch.nn.functional.mse_loss(logits[:, 0], batch["labels"].float())
        return torch.nn.functional.cross_entropy(logits.flatten(0, -2), batch["labels"].flatten())


def find(name: str) -> Model:
    found = model_config.find(name)
    return Model(found.config, found.pretrained)


def cut_to(model: Model, most_parameters: float) -> Model:
    """Returns the model, or if it has more parameters than that, one with fewer layers and random weights."""
    if model.parameter_count() <= most_parameters:
        return model
    one, two = (Model(architectures.resized(model.config, depth), None).parameter_count() for depth in (1, 2))
    if one > most_parameters:
        raise ValueError(f"There is memory for {most_parameters:,.0f} parameters, and one layer already has {one:,}.")
    return Model(architectures.resized(model.config, 1 + int(most_parameters - one) // (two - one)), None)


def classifier(model: Model, labels: int) -> Model:
    """Returns the model with a new classification head. One label makes it a regression."""
    config = copy.deepcopy(model.config)
    config.num_labels = labels
    if model.task != MASKED and getattr(config, "pad_token_id", None) is None:
        raise ValueError(f"Classifying needs an encoder such as BERT, and a {config.model_type} model is none.")
    classifying = Model(config, model.pretrained, classifies=True)
    classifying.parameter_count()  # so that a bad config is named before any rank builds it
    return classifying
