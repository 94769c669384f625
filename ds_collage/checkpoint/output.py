"""Writes an output folder whole or not at all, and explains why a write failed."""

import errno
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from safetensors import SafetensorError

from ds_collage import _atomic
from ds_collage._errors import CheckpointError
from ds_collage._messages import one_line

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NO_MEMORY = re.compile(r"out of memory|(can't|Cannot) allocate memory|not enough memory|bad_alloc")


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether this error means out of memory, or was raised while handling one, as when torch.save closes its file."""
    if error is None:
        return False
    own = isinstance(error, MemoryError) or _NO_MEMORY.search(getattr(error, "strerror", None) or str(error))
    return bool(own) or is_out_of_memory(error.__context__)


def cannot_write(path: object, error: Exception, directory: Path, changed_nothing: bool = True) -> CheckpointError:
    """Returns the error for a failed write, with its cause: memory, disk space, or what the system says."""
    if opening := re.search(r"open file failed with strerror: (.+)", str(error)):  # torch.save gives only the text
        error = OSError(next((number for number in _FULL if os.strerror(number) == opening[1]), 0), opening[1])
    cause, remedy = getattr(error, "strerror", None) or one_line(error), ""
    if is_out_of_memory(error):
        cause, remedy = "out of memory", " Free some memory, and save again."
    elif getattr(error, "errno", None) in _FULL or is_failed_write(error):
        while not directory.exists():
            directory = directory.parent
        cause = getattr(error, "strerror", None) or "the write failed, as it does when the disk is full"
        cause += f" ({shutil.disk_usage(directory).free / 1e6:,.0f} MB are free)"
        remedy = " Make room, or choose another folder."
    outcome = " Nothing was lost." if changed_nothing else ""
    return CheckpointError(f"Cannot write {path}: {cause.rstrip('.')}.{outcome}{remedy}")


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
    try:
        with _atomic.replacing(target) as partial:
            partial.mkdir(parents=True)
            yield partial
            # safetensors makes its files private whatever the umask, so a colleague or a server could not load them.
            for weights in partial.glob("*.safetensors"):
                with suppress(OSError):  # a mounted bucket has no permissions
                    weights.chmod(partial.stat().st_mode & 0o666)
    except (OSError, RuntimeError, MemoryError, SafetensorError) as error:
        if isinstance(error, RuntimeError) and not is_failed_write(error) and not is_out_of_memory(error):
            raise
        raise cannot_write(target, error, target.parent) from error


def is_failed_write(error: Exception) -> bool:
    """Recognizes a failed write by its text: torch.save has no error type for it, and safetensors no errno."""
    signs = "inline_container", "PytorchStreamWriter", "iostream", *(f"(os error {number})" for number in _FULL)
    return any(sign in str(error) for sign in signs)
