"""Chooses sizes that suit the device. On a GPU, a CPU's sizes would only time Python."""

import torch

from ds_collage.training import architectures, models
from ds_collage.training.memory_use import free_bytes

_USABLE_SHARE = 0.9  # of the free memory


def default_parameters(bytes_per_parameter: int) -> int:
    """Returns the size of the kernel's tensor: on a GPU a billion, or as many millions as fit."""
    if not torch.cuda.is_available():
        return 64_000_000
    return min(1000, int(_USABLE_SHARE * free_bytes() / bytes_per_parameter / 1e6)) * 1_000_000


def default_model() -> str:
    return "gpt-2.7b" if torch.cuda.is_available() else "gpt-46m"


def tokens_per_rank() -> int:
    return 2048 if torch.cuda.is_available() else 256


def model_that_fits(name: str, bytes_per_parameter: float, free: int | None = None) -> tuple[models.Model, str]:
    """Returns the model with random weights and as many of its layers as fit, and words for it."""
    whole = models.Model(models.find(name).config, pretrained=None)
    model = models.cut_to(whole, _USABLE_SHARE * (free or free_bytes()) / bytes_per_parameter)
    kept, depth = architectures.layers(model.config), architectures.layers(whole.config)
    layers = f", {kept} of its {depth} layers" if kept < depth else ""
    return model, f"{name}{layers} ({model.parameter_count():,} parameters)"
