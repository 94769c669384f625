"""Exports a checkpoint's weights with δ folded in: as safetensors, or for DeepSpeed's zero_to_fp32."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file
from torch import Tensor

from ds_collage._errors import CheckpointError
from ds_collage.checkpoint import adapters, experts, files, metadata, model_files, output, reader, stock_files
from ds_collage.checkpoint.reader import Checkpoint


@dataclass(frozen=True)
class ExportOptions:
    dtype: torch.dtype
    max_shard_bytes: int
    overwrite: bool
    config: str | None
    base: str | None
    adapter: bool


def _read(tensors: Mapping[str, Any], dtype: torch.dtype) -> Iterator[tuple[str, Tensor]]:
    """Yields a copy under every name, since safetensors cannot share memory and a strict load needs them all."""
    for name, tensor in tensors.items():
        if isinstance(tensor, LazyWeight):
            yield name, tensor.contiguous(dtype)
        else:
            yield name, tensor.clone(memory_format=torch.contiguous_format)


def _write_shards(tensors: Iterable[tuple[str, Tensor]], folder: Path, max_shard_bytes: int) -> int:
    names: list[list[str]] = []
    pending: dict[str, Tensor] = {}
    total = pending_bytes = 0

    def flush() -> None:
        save_file(pending, folder / str(len(names)), {"format": "pt"})
        names.append(list(pending))
        pending.clear()

    for name, tensor in tensors:
        if pending and pending_bytes + tensor.nbytes > max_shard_bytes:
            flush()
            pending_bytes = 0
        pending[name] = tensor
        pending_bytes += tensor.nbytes
        total += tensor.nbytes
    flush()

    if len(names) == 1:
        (folder / "0").rename(folder / "model.safetensors")
        return total
    weight_map: dict[str, str] = {}
    for index, shard_names in enumerate(names):
        file = f"model-{index + 1:05d}-of-{len(names):05d}.safetensors"
        (folder / str(index)).rename(folder / file)
        weight_map |= dict.fromkeys(shard_names, file)
    index_file = {"metadata": {"total_size": total}, "weight_map": weight_map}
    (folder / "model.safetensors.index.json").write_text(json.dumps(index_file, indent=2))
    return total


def export(source: Path, target: Path, options: ExportOptions) -> int:
    """Writes the model's folder, and returns the bytes of its tensors."""
    checkpoint: Checkpoint | None = stock_files.open_if_stock(source)
    folder, dtype = source if checkpoint else reader.find(source), options.dtype
    if files.is_universal(folder):
        raise CheckpointError(f"{folder} is a resharded checkpoint. Export the one that it was made from.")
    output.check_free(target, options.overwrite, folder)
    checkpoint = checkpoint or reader.Checkpoint(folder, with_moments=False)
    sources = model_files.Sources(checkpoint.around, metadata.saved_description(checkpoint.common), options.config)
    run = adapters.find_run(checkpoint, sources, options.base)
    if not run and (options.adapter or options.base):
        raise CheckpointError(f"--adapter and --base are for a PEFT run, and {folder} is of none.")
    with output.new_folder(target, options.overwrite, folder) as partial:
        sources.write_companions(partial)
        if run and options.adapter:
            return run.write_adapter(partial, dtype)
        if run:
            config, shapes, tensors = run.merged(dtype)
        else:
            config = sources.config()
            lazy = by_name(checkpoint, lambda: config)
            shapes, tensors = {name: tuple(lazy[name].shape) for name in lazy if config}, _read(lazy, dtype)
        if config:
            setattr(config, model_files.dtype_key(config), dtype)
            model_files.write_config(config, sources.described, shapes, partial)
        return _write_shards(tensors, partial, options.max_shard_bytes)


def fp32_state_dict(ds_checkpoint_dir: str, exclude_frozen_parameters: bool = False) -> dict[str, Any]:
    """Returns the weights as zero_to_fp32's own function does. Like that one, it unpickles without restriction."""
    if files.is_universal(folder := reader.find(Path(ds_checkpoint_dir))):
        raise CheckpointError(f"{folder} is a resharded checkpoint. Convert the one that it was made from.")
    checkpoint = reader.Checkpoint(folder, with_moments=False, trusted=True)
    sources = model_files.Sources(checkpoint.around, metadata.saved_description(checkpoint.common), None)
    state_dict: dict[str, Any] = {}
    for name, tensor in by_name(checkpoint, sources.config).items():
        if not isinstance(tensor, LazyWeight):
            state_dict[name] = tensor.to(torch.float32 if tensor.is_floating_point() else tensor.dtype, copy=True)
        elif not exclude_frozen_parameters or any(source in checkpoint.steps for source in tensor.sources):
            state_dict[name] = tensor
    return state_dict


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
    bias_owner = getattr(layer, "e_score_correction_bias_path", None)  # before 0.19.9 it is always the router
    modules = {"router.gate": layer.router_name, "router": layer.router_name if bias_owner is None else bias_owner}
    modules |= {"shared_experts": layer.shared_experts_name, "shared_experts_gate": layer.shared_experts_gate_name}
    router_alias = layer.router_logits_capture_layer_name or layer.router_name
    original = {}
    for name, tensor in own.items():
        if module := next((module for module in modules if name.startswith(f"{module}.")), None):
            original[f"{modules[module]}{name.removeprefix(module)}".lstrip(".")] = tensor
        elif not name.startswith((f"{router_alias}.", "experts.w")):
            original[name] = tensor
    return original
