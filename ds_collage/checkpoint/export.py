"""A checkpoint's weights as safetensors, with δ folded in."""

import json
from collections.abc import Iterator
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import Tensor

from ds_collage.checkpoint import files, output, reader
from ds_collage.optim.saved_state import CheckpointError
from ds_collage.storage.modes import WEIGHT, WEIGHT_DELTA, value_of

# What `ds-collage train` leaves beside its checkpoints, and from_pretrained looks for.
MODEL_FOLDER = "model"


def _weight(checkpoint: reader.Checkpoint, name: str, dtype: torch.dtype) -> Tensor:
    slices = checkpoint.slices(name, (WEIGHT, WEIGHT_DELTA))
    if slices[0][WEIGHT].is_floating_point():
        # The model computed with the upper half. At a tie, rounding the sum could give its neighbour.
        parts = [part[WEIGHT] if part[WEIGHT].dtype == dtype else value_of(part, WEIGHT).to(dtype) for part in slices]
    else:
        parts = [part[WEIGHT] for part in slices]
    return checkpoint.merged(name, {WEIGHT: parts})[WEIGHT]["param"].contiguous()


def _tensors(checkpoint: reader.Checkpoint, dtype: torch.dtype) -> Iterator[tuple[str, Tensor]]:
    for name in checkpoint.names():
        yield name, _weight(checkpoint, name, dtype)
    # safetensors cannot share memory between names, and a strict load needs every name.
    for alias, name in checkpoint.aliases.items():
        if name in checkpoint.names() and alias not in checkpoint.names():
            yield alias, _weight(checkpoint, name, dtype)
    for name, buffer in checkpoint.buffers.items():
        yield name, buffer.clone(memory_format=torch.contiguous_format)


def _write_shards(tensors: Iterator[tuple[str, Tensor]], folder: Path, max_shard_bytes: int) -> int:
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


def dtype_key(config: object) -> str:
    """transformers renamed it in 4.56."""
    return "dtype" if hasattr(config, "dtype") else "torch_dtype"


def _write_model_files(source: str, folder: Path, dtype: torch.dtype) -> None:
    from transformers import AutoConfig, AutoTokenizer

    try:
        config = AutoConfig.from_pretrained(source, trust_remote_code=False)
    except (OSError, ValueError) as error:
        raise CheckpointError(f"Cannot read the model's config from {source}: {error}") from error
    setattr(config, dtype_key(config), dtype)
    config.save_pretrained(folder)
    if (Path(source) / "tokenizer_config.json").is_file():
        AutoTokenizer.from_pretrained(source, trust_remote_code=False).save_pretrained(folder)


def export(
    source: Path,
    target: Path,
    dtype: torch.dtype,
    config: str | None,
    max_shard_bytes: int,
    overwrite: bool,
    merge: reader.Merge,
) -> int:
    """Returns the bytes of the tensors written."""
    folder = reader.find(source)
    if files.is_universal(folder):
        raise CheckpointError(f"{folder} is a resharded checkpoint. Export the one that it was made from.")
    checkpoint = reader.Checkpoint(folder, merge)
    # Where `ds-collage train` and the Hugging Face Trainer put it.
    beside = [place for place in (folder.parent / MODEL_FOLDER, folder.parent) if (place / "config.json").is_file()]
    with output.new_folder(target, overwrite, folder) as partial:
        if config or beside:
            _write_model_files(config or str(beside[0]), partial, dtype)
        return _write_shards(_tensors(checkpoint, dtype), partial, max_shard_bytes)
