"""The folder that a job without an engine adds to the checkpoints of the Trainer and of Accelerator.save_state.

It has an engine's format, and the digests of the stock files around it. Those tell if a job without ds-collage has
since saved over them, which leaves this folder out of date.
"""

import json
import re
from collections.abc import Container, Iterator
from pathlib import Path

import xxhash

from ds_collage._errors import CheckpointError
from ds_collage.checkpoint import checksums, files

NAME = "collage_state"
DIGESTS = "stock_files.json"
_STOCK_FILE = re.compile(
    r"(optimizer|scheduler|model|pytorch_model|adapter_model)[^/]*(\.(pt|bin|safetensors)|_\d+/(.*distcp|\.metadata))"
)


def folder_in(directory: Path, optimizer_index: int = 0) -> Path:
    return directory / (f"{NAME}_{optimizer_index}" if optimizer_index else NAME)


def find(directory: Path, optimizer_index: int = 0) -> Path | None:
    """Returns the folder if the checkpoint has one. Raises if its save did not finish."""
    if not (folder := folder_in(directory, optimizer_index)).is_dir():
        return None
    if not (folder / files.MANIFEST).exists():
        raise CheckpointError(
            f"The save of {directory} did not finish: {folder / files.MANIFEST} is missing. Load an earlier checkpoint."
        )
    return folder


def stock_files(directory: Path) -> list[str]:
    paths = [*directory.glob("*"), *directory.glob("*_[0-9]*/*")]
    return sorted(filter(_STOCK_FILE.fullmatch, (path.relative_to(directory).as_posix() for path in paths)))


def writer_of(name: str) -> int | None:
    """Returns the rank that wrote a file of torch.distributed.checkpoint, or None for any other file."""
    match = re.search(r"/__(\d+)_\d+\.distcp$", name)
    return int(match[1]) if match else None


def digest(path: Path) -> str:
    found = xxhash.xxh3_64()
    with open(path, "rb") as file:
        while block := file.read(checksums.BLOCK):
            found.update(block)
    return found.hexdigest()


def digests(folder: Path) -> dict[str, str]:
    """Returns the digest of each stock file, by its name. An engine's checkpoint has none."""
    if DIGESTS not in files.listed(folder):
        return {}
    checksums.check(folder, folder / DIGESTS)
    return json.loads((folder / DIGESTS).read_bytes())


def faults(folder: Path, only: Container[str] | None = None) -> Iterator[CheckpointError]:
    """Yields an error for each stock file, or each in `only`, that is not as it was saved."""
    for name, expected in digests(folder).items():
        path = folder.resolve().parent / name
        try:
            fault = "has changed" if (only is None or name in only) and digest(path) != expected else None
        except OSError as error:
            fault = f"has become unreadable ({error.strerror})"
        if fault:
            yield CheckpointError(
                f"{path} {fault} since it was saved with {folder.name}. If a job without ds-collage has saved over "
                f"it, or the change is on purpose, delete {folder}. Otherwise: {files.RESTORE_IT}"
            )
