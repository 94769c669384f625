"""A checkpoint's weights as safetensors, with δ folded in."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file
from torch import Tensor

from ds_collage._errors import CheckpointError
from ds_collage.checkpoint import adapters, files, metadata, model_files, output, reader, weights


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
        if isinstance(tensor, weights.LazyWeight):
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
    """Returns the bytes of the tensors written."""
    folder, dtype = reader.find(source), options.dtype
    if files.is_universal(folder):
        raise CheckpointError(f"{folder} is a resharded checkpoint. Export the one that it was made from.")
    output.check_free(target, options.overwrite, folder)
    checkpoint = reader.Checkpoint(folder, with_moments=False)
    sources = model_files.Sources(folder, metadata.saved_description(checkpoint.common), options.config)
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
            lazy = weights.by_name(checkpoint, lambda: config)
            shapes, tensors = {name: tuple(lazy[name].shape) for name in lazy if config}, _read(lazy, dtype)
        if config:
            setattr(config, model_files.dtype_key(config), dtype)
            model_files.write_config(config, sources.described, shapes, partial)
        return _write_shards(tensors, partial, options.max_shard_bytes)


def fp32_state_dict(ds_checkpoint_dir: str, exclude_frozen_parameters: bool = False) -> dict[str, Any]:
    """As trusting as the function that it stands in for."""
    if files.is_universal(folder := reader.find(Path(ds_checkpoint_dir))):
        raise CheckpointError(f"{folder} is a resharded checkpoint. Convert the one that it was made from.")
    checkpoint = reader.Checkpoint(folder, with_moments=False, trusted=True)
    sources, state_dict = (
        model_files.Sources(folder, metadata.saved_description(checkpoint.common), None),
        dict[str, Any](),
    )
    for name, tensor in weights.by_name(checkpoint, sources.config).items():
        if not isinstance(tensor, weights.LazyWeight):
            state_dict[name] = tensor.to(torch.float32 if tensor.is_floating_point() else tensor.dtype, copy=True)
        elif not exclude_frozen_parameters or any(source in checkpoint.steps for source in tensor.sources):
            state_dict[name] = tensor
    return state_dict
