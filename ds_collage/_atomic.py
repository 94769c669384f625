"""Writes files and folders so that a kill leaves the old content or the new, and never a part."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# How a file system, such as a mounted bucket, refuses an operation that it lacks.
UNSUPPORTED = (errno.ENOSYS, errno.ENOTSUP, errno.EINVAL, errno.EPERM, errno.EXDEV, errno.ENODEV)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)


@contextmanager
def replacing(target: Path, scratch: Path | None = None, mark: str = "") -> Iterator[Path]:
    """Yields a path to write a file or folder to, beside `target` or in `scratch`. It becomes `target` on success.

    `mark` goes into the temporary name, so that a caller can recognize its own leftovers.
    """
    stem = (scratch or target.parent) / f".{target.name}.{mark}{uuid.uuid4().hex[:8]}"
    partial, old = Path(f"{stem}.partial"), Path(f"{stem}.old")
    try:
        yield partial
        for path in (*partial.rglob("*"), partial):
            sync(path)
        if target.is_dir():
            target.rename(old)
        partial.replace(target)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str, scratch: Path | None = None, mode: int = 0o666) -> None:
    try:
        with replacing(path, scratch) as partial:
            partial.touch(mode)
            partial.write_text(text, encoding="utf-8")
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise
        path.write_text(text, encoding="utf-8")  # the file system cannot rename
