"""An output folder appears whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from safetensors import SafetensorError

from ds_collage.optim.saved_state import CheckpointError


def cannot_write(path: object, error: Exception, directory: Path) -> CheckpointError:
    while not directory.exists():
        directory = directory.parent
    free = shutil.disk_usage(directory).free
    cause = getattr(error, "strerror", None) or "the write failed, as it does when the disk is full"
    return CheckpointError(
        f"Cannot write {path}: {cause} ({free / 1e6:,.0f} MB are free). Nothing was changed. "
        "Make room, or choose another folder."
    )


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def check_free(target: Path, overwrite: bool, source: Path | None = None) -> None:
    if target.exists() and not target.is_dir():
        raise CheckpointError(f"{target} is a file, and the output is a folder. Choose another name.")
    if target.is_dir() and any(target.iterdir()):
        if not overwrite:
            raise CheckpointError(f"{target} exists and is not empty. Choose another folder, or pass --overwrite.")
        for needed in (source, Path.cwd()):
            if needed and needed.resolve().is_relative_to(target.resolve()):
                raise CheckpointError(f"Replacing {target} would delete {needed}. Choose another folder.")


@contextmanager
def new_folder(target: Path, overwrite: bool, source: Path) -> Iterator[Path]:
    check_free(target, overwrite, source)
    target = target.resolve()
    partial, old = (target.with_name(f".{target.name}.{role}-{os.getpid()}") for role in ("partial", "replaced"))
    try:
        partial.mkdir(parents=True)
        yield partial
        for path in partial.rglob("*"):
            sync(path)
        if target.exists():
            target.rename(old)
        partial.rename(target)
        shutil.rmtree(old, ignore_errors=True)
    except (OSError, RuntimeError, SafetensorError) as error:
        if isinstance(error, RuntimeError) and not _is_failed_write(error):
            raise
        raise cannot_write(target, error, target.parent) from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _is_failed_write(error: RuntimeError) -> bool:
    """torch.save has no error type of its own."""
    return any(sign in str(error) for sign in ("inline_container", "PytorchStreamWriter", "iostream"))
