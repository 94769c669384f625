"""The files of a checkpoint: finding them, making sure that they are whole, and reading them without running code."""

import argparse
import collections
import json
import os
import pickle
from pathlib import Path
from typing import Any

import torch
from deepspeed.checkpoint import SubparamShape
from deepspeed.runtime.fp16 import loss_scaler
from deepspeed.runtime.zero.config import ZeroStageEnum
from deepspeed.utils.tensor_fragment import fragment_address

from ds_collage.optim.saved_state import CheckpointError

MANIFEST = "collage_files.json"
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
]


def load(path: Path, trusted: bool = False) -> Any:
    """Tensors are mapped, not read. Only an engine's own load, which DeepSpeed does not restrict, is trusted."""
    try:
        with open(path, "rb") as file:
            is_zip = file.read(2) == b"PK"
    except OSError as error:
        raise CheckpointError(f"Cannot read {path}: {error.strerror}. {RESTORE_IT}") from error
    try:
        with torch.serialization.safe_globals(_ALLOWED):
            return torch.load(path, map_location="cpu", mmap=is_zip or not trusted, weights_only=not trusted)
    except Exception as error:
        if is_zip and not trusted and isinstance(error, pickle.UnpicklingError):
            raise CheckpointError(
                f"{path} holds objects that could run code when loaded{_unsafe_names(path)}, so ds-collage does not "
                "open it. Save it again with only tensors, numbers, text, lists and dicts in client_state."
            ) from error
        raise CheckpointError(f"{path} is truncated, damaged or not a checkpoint file. {RESTORE_IT}") from error


def _unsafe_names(path: Path) -> str:
    try:
        with torch.serialization.safe_globals(_ALLOWED):
            names = torch.serialization.get_unsafe_globals_in_checkpoint(path)
    except (pickle.UnpicklingError, RuntimeError, ValueError):
        return ""
    return f" ({', '.join(sorted(names))})" if names else ""


def latest_tag(directory: Path, universal_first: bool = False) -> str | None:
    names = ["latest_universal", "latest"] if universal_first else ["latest", "latest_universal"]
    for pointer in (directory / name for name in names):
        if pointer.is_file():
            return pointer.read_text(encoding="utf-8-sig", errors="replace").strip()
    return None


def write_latest_tag(folder: Path) -> None:
    partial = folder.with_name(f".latest-{os.getpid()}")
    with open(partial, "w", encoding="utf-8") as file:
        file.write(folder.name)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(folder.with_name("latest"))


def set_aside(folder: Path) -> Path:
    """Where a checkpoint waits for the instant in which a new one takes its name."""
    return folder.with_name(f".{folder.name}.replaced")


def surviving(folder: Path) -> Path:
    return set_aside(folder) if not folder.exists() and set_aside(folder).is_dir() else folder


def is_universal(folder: Path) -> bool:
    return (folder / "zero").is_dir()


def write_manifest(folder: Path) -> None:
    sizes = {path.relative_to(folder).as_posix(): path.stat().st_size for path in sorted(folder.rglob("*.pt"))}
    (folder / MANIFEST).write_text(json.dumps(sizes, indent=0))


def check_whole(folder: Path, model_only: bool = False) -> None:
    """Stock checkpoints have no manifest; their faults show when a file is opened."""
    manifest = folder / MANIFEST
    if not manifest.exists():
        return
    try:
        sizes = dict(json.loads(manifest.read_bytes()))
    except (ValueError, TypeError) as error:
        raise CheckpointError(f"{manifest} is damaged. {RESTORE_IT}") from error
    for name, size in sizes.items():
        path = folder / name
        if model_only and name.endswith("optim_states.pt"):
            continue
        if not path.is_file():
            raise CheckpointError(f"{path} is missing. {RESTORE_IT}")
        if path.stat().st_size < size:
            raise CheckpointError(f"{path} is truncated: it has {path.stat().st_size} of {size} bytes. {RESTORE_IT}")
