"""Lets one process fill an entry of a cache, on a file system that may have no locks, or only within a node."""

import fcntl
import hashlib
import os
import platform
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_LONGEST_WORK_SECONDS = 24 * 3600


def _short_name(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:12]


@contextmanager
def locked(lock_file: Path) -> Iterator[None]:
    """Keeps out this node's other processes, and other nodes' if the file system can.

    The system frees such a lock when its holder dies. A lock that is a file's existence, as torch's is and as
    filelock's becomes without flock, would outlive a killed job.
    """
    on_this_node = Path(tempfile.gettempdir(), f"ds-collage-{os.getuid()}-{_short_name(str(lock_file))}.lock")
    with ExitStack() as held:
        for path in (lock_file, on_this_node):
            with suppress(OSError):  # as on Lustre or NFS mounted without locks
                fcntl.flock(held.enter_context(path.open("a")), fcntl.LOCK_EX)
                break
        yield


def node_mark() -> str:
    """Returns what goes in the name of this node's unfinished work."""
    return _short_name(platform.node())


def abandoned(unfinished: Iterable[Path]) -> Iterator[Path]:
    """Under the lock, yields what killed jobs have left. Another node's recent work may still be going on."""
    for path in unfinished:
        with suppress(FileNotFoundError):
            if node_mark() in path.name or path.stat().st_mtime < time.time() - _LONGEST_WORK_SECONDS:
                yield path
