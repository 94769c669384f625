"""The files of a checkpoint: finding them, listing them, and reading them without running code."""

import argparse
import collections
import json
import os
import pickle
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from deepspeed.checkpoint import SubparamShape
from deepspeed.runtime.fp16 import loss_scaler
from deepspeed.runtime.zero.config import ZeroStageEnum
from deepspeed.utils.tensor_fragment import fragment_address

from ds_collage._errors import CheckpointError
from ds_collage.checkpoint.names import latest_file, latest_tag
from ds_collage.checkpoint.output import is_out_of_memory

MANIFEST = "collage_files.json"
SCRIPT = "zero_to_fp32.py"
LAYER_NAMES_KEY = "collage_layer_names"
RESTORE_IT = "Copy it again from where it was saved, or load an earlier checkpoint."

# Plain data, all of it: building one of these runs no code that the file chooses.
_ALLOWED: list[Any] = [
    argparse.Namespace,
    collections.defaultdict,
    fragment_address,
    loss_scaler.DynamicLossScaler,
    loss_scaler.LossScaler,
    SubparamShape,
    ZeroStageEnum,
    # Arrays and scalars of numbers, as in the state of numpy's generators. An array of objects stays refused.
    np.ndarray,
    np.dtype,
    np.zeros(0).__reduce__()[0],
    np.float64(0).__reduce__()[0],
    *(type(np.dtype(code)) for code in "?bBhHiIlLqQefd"),
]


def load(path: Path, trusted: bool = False) -> tuple[Any, list[torch.UntypedStorage] | None]:
    """Returns a file's content and its memory-mapped storages. Only with `trusted` may unpickling run code.

    For a model with quantized weights the storages are None, since torch does not tell them.
    """
    storages: list[torch.UntypedStorage] = []

    def on_the_host(storage: Any, _location: str) -> Any:
        storages.append(storage)
        return storage

    try:
        with open(path, "rb") as file:
            is_zip = file.read(2) == b"PK"
    except OSError as error:
        raise CheckpointError(f"Cannot read {path}: {error.strerror}. {RESTORE_IT}") from error
    try:
        with torch.serialization.safe_globals(_ALLOWED):
            content = torch.load(path, map_location=on_the_host, mmap=is_zip or not trusted, weights_only=not trusted)
    except Exception as error:
        if is_out_of_memory(error):
            raise out_of_memory(path) from error
        if "Callable map_location" in str(error):  # torch cannot rebuild a tensor subclass with one
            if trusted and path.name.endswith("model_states.pt"):
                return torch.load(path, map_location="cpu", weights_only=False), None
            raise CheckpointError(
                f"{path} holds quantized tensors, such as torchao's moments, which ds-collage cannot read from an "
                "engine's checkpoint. Load its weights with load_module_only=True."
            ) from error
        if is_zip and not trusted and isinstance(error, pickle.UnpicklingError):
            raise CheckpointError(
                f"{path} holds objects that could run code when loaded{_unsafe_names(path)}, so ds-collage does not "
                "open it. Save it again with only tensors, numbers, text, lists and dicts in client_state."
            ) from error
        raise CheckpointError(f"{path} is truncated, damaged or not a checkpoint file. {RESTORE_IT}") from error
    return content, storages if is_zip else []


def without_base_storage(value: Any) -> Any:
    """Copies a view, since torch.save writes all the memory behind it, which for a shard is the whole model."""
    if isinstance(value, torch.Tensor) and value.untyped_storage().nbytes() > value.nbytes:
        return value.to("cpu", copy=True)
    return value


def out_of_memory(path: Path) -> CheckpointError:
    return CheckpointError(f"Out of memory while reading {path}, which is no sign of damage. Free some, and try again.")


def _unsafe_names(path: Path) -> str:
    try:
        with torch.serialization.safe_globals(_ALLOWED):
            names = torch.serialization.get_unsafe_globals_in_checkpoint(path)
    except (pickle.UnpicklingError, RuntimeError, ValueError):
        return ""
    return f" ({', '.join(sorted(names))})" if names else ""


def latest(directory: Path, universal_first: bool = False) -> Path | None:
    if (tag := latest_tag(directory, universal_first)) is None:
        return None
    if not tag or "\0" in tag or not os.path.isdir(folder := surviving(directory / tag)):
        raise CheckpointError(
            f"{latest_file(directory, universal_first)} names {tag[:80]!r} as the latest checkpoint, which is missing. "
            "Write the name of another one into it, or pass that one."
        )
    return folder


def set_aside(folder: Path, unique: str) -> Path:
    """Returns where a checkpoint waits until the one that has taken its name is complete on all nodes."""
    return folder.with_name(f".{folder.name}.replaced-{unique}")


def copies_set_aside(folder: Path) -> list[Path]:
    """Returns earlier saves under this folder's name that a kill has left behind, the newest first."""
    name = re.compile(rf"\.{re.escape(folder.name)}\.replaced(-[0-9a-f]{{32}})?")
    return sorted((path for path in folder.parent.glob(".*.replaced*") if name.fullmatch(path.name)), reverse=True)


def surviving(folder: Path) -> Path:
    return folder if os.path.exists(folder) else next(iter(copies_set_aside(folder)), folder)


def is_universal(folder: Path) -> bool:
    return (folder / "zero").is_dir()


def write_manifest(folder: Path, paths: Iterable[Path]) -> Path:
    sizes = {path.relative_to(folder).as_posix(): path.stat().st_size for path in sorted(paths)}
    (folder / MANIFEST).write_text(json.dumps(sizes, indent=0))
    return folder / MANIFEST


def listed(folder: Path) -> dict[str, int]:
    """Returns each file's size from the manifest. Stock checkpoints have none; their faults show on opening."""
    if not (manifest := folder / MANIFEST).exists():
        return {}
    try:
        return {name: int(size) for name, size in dict(json.loads(manifest.read_bytes())).items()}
    except (ValueError, TypeError, OverflowError) as error:
        raise CheckpointError(f"{manifest} is damaged. {RESTORE_IT}") from error


def check_sizes(folder: Path, model_only: bool = False) -> None:
    for name, size in listed(folder).items():
        path = folder / name
        if model_only and name.endswith("optim_states.pt"):
            continue
        if not path.is_file():
            raise CheckpointError(f"{path} is missing. {RESTORE_IT}")
        if path.stat().st_size < size:
            raise CheckpointError(f"{path} is truncated: it has {path.stat().st_size} of {size} bytes. {RESTORE_IT}")
