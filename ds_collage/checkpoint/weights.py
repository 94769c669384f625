"""A checkpoint's weights and buffers under the model's own names, each read only when it is asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ds_collage._errors import CheckpointError
from ds_collage.checkpoint import experts, metadata, model_files
from ds_collage.checkpoint.reader import Checkpoint


@dataclass(frozen=True)
class LazyWeight:
    """A weight that is made from one or more saved parameters. It passes for a tensor in DeepSpeed's lazy_mode."""

    checkpoint: Checkpoint
    sources: tuple[str, ...]
    combine: Callable[..., Tensor] = lambda weight: weight

    @property
    def shape(self) -> torch.Size:
        return self.combine(*(torch.empty(self.checkpoint.shape(name), device="meta") for name in self.sources)).shape

    @property
    def dtype(self) -> torch.dtype:
        saved = self.checkpoint.dtype(self.sources[0])
        return torch.float32 if saved.is_floating_point else saved

    def contiguous(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """Reads the weight, δ included."""
        return self.combine(*(self.checkpoint.weight(name, dtype) for name in self.sources)).contiguous()


def by_name(checkpoint: Checkpoint, config: Callable[[], Any]) -> dict[str, LazyWeight | Tensor]:
    """Returns every parameter, lazily and under each of its names, and every buffer.

    AutoEP renames and repacks the layers that it replaces. That is undone if `config()` gives a transformers config.
    """
    tensors: dict[str, Any] = {
        name: LazyWeight(checkpoint, (saved,)) for name, saved in checkpoint.every_name().items()
    }
    tensors |= checkpoint.buffers
    if experts.autoep_layers(checkpoint.common) and (model_config := config()):
        for kind in model_files.classes(model_config, metadata.saved_description(checkpoint.common)):
            _undo_autoep(tensors, checkpoint, model_files.without_weights(kind, model_config))
            break
    return tensors


def _undo_autoep(tensors: dict[str, Any], checkpoint: Checkpoint, model: Any) -> None:
    """Has AutoEP detect the layers of the original model again, which tells where each tensor came from."""
    try:
        from deepspeed.module_inject.auto_ep import AutoEP
        from deepspeed.module_inject.auto_ep_config import parse_autoep_config
    except ImportError as error:
        raise CheckpointError(f"{checkpoint.folder} needs a DeepSpeed with AutoEP: pip install -U deepspeed") from error
    ds_config = checkpoint.common.get("ds_config")  # which may be a file's name
    settings = ds_config.get("expert_parallel") if isinstance(ds_config, dict) else None
    for layer in AutoEP(model, parse_autoep_config(settings or {"enabled": True})).ep_parser():
        prefix = f"{layer.moe_module_name}."
        gate, down, up = (f"{prefix}experts.w{number}" for number in (1, 2, 3))
        gate_up = LazyWeight(checkpoint, (gate, up), lambda *halves: torch.cat(halves, dim=1))
        module = model.get_submodule(prefix + layer.experts_name)
        # transformers' own models hold gate and up as one tensor. Other layouts keep AutoEP's names.
        if gate not in tensors or getattr(getattr(module, layer.expert_w1_name, None), "shape", None) != gate_up.shape:
            continue
        own = {name.removeprefix(prefix): tensors.pop(name) for name in list(tensors) if name.startswith(prefix)}
        tensors[f"{prefix}{layer.experts_name}.{layer.expert_w1_name}"] = gate_up
        tensors[f"{prefix}{layer.experts_name}.{layer.expert_w2_name}"] = LazyWeight(checkpoint, (down,))
        tensors |= {prefix + name: tensor for name, tensor in _beside_the_experts(layer, own).items()}


def _beside_the_experts(layer: Any, own: dict[str, Any]) -> dict[str, Any]:
    """Returns a layer's router and shared experts under their original names."""
    bias_owner = layer.router_name if layer.e_score_correction_bias_path is None else layer.e_score_correction_bias_path
    modules = {"router.gate": layer.router_name, "router": bias_owner}
    modules |= {"shared_experts": layer.shared_experts_name, "shared_experts_gate": layer.shared_experts_gate_name}
    router_alias = layer.router_logits_capture_layer_name or layer.router_name
    original = {}
    for name, tensor in own.items():
        if module := next((module for module in modules if name.startswith(f"{module}.")), None):
            original[f"{modules[module]}{name.removeprefix(module)}".lstrip(".")] = tensor
        elif not name.startswith((f"{router_alias}.", "experts.w")):
            original[name] = tensor
    return original
