"""The file operations that turn a written save into a checkpoint. docs/checkpoint-format.md has their rules."""

import contextlib
import errno
import json
import os
import re
import shutil
import socket
import stat
import time
import uuid
from pathlib import Path

import psutil

from ds_collage._atomic import sync
from ds_collage._errors import CheckpointError
from ds_collage.checkpoint import checksums, files

_STAGING = ".partial-"
_ABANDONED_AFTER_SECONDS = 6 * 3600
_PART_OF_A_CHECKPOINT = re.compile(
    rf".*_states\.pt(-[\d.]+)?|zero_to_\w+\.py|zero|offloaded_tensors|{re.escape(files.MANIFEST)}|{checksums.FOLDER}"
)
# The zero_to_fp32.py that is saved with each checkpoint. Saved copies import ds_collage.zero_to_fp32, so it must stay.
SCRIPT = '''#!/usr/bin/env python
"""Writes this ds-collage checkpoint's weights in fp32, δ included. Run: python zero_to_fp32.py . OUT"""
try:
    import ds_collage.zero_to_fp32
except ImportError as error:
    raise SystemExit(
        f"This checkpoint was saved by ds-collage, which is needed to read it ({error}). Install it with pip, from its "
        "wheel or its repository, and run this again. DeepSpeed's own script would lose the weights' low bits."
    )
from deepspeed.utils.zero_to_fp32 import *  # for those who import this file

if __name__ == "__main__":
    raise SystemExit(ds_collage.zero_to_fp32.main())
'''


def new_save_id() -> str:
    """Returns 32 hex digits that are unique, and that sort by time."""
    return f"{time.time_ns():016x}{uuid.uuid4().hex[-16:]}"


def _process_namespace() -> str:
    """Returns a value shared by processes that can see each other's pid. Containers may share a host name."""
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    return socket.gethostname()


def _is_abandoned(staging: Path) -> bool:
    """Whether the job that opened this staging folder has ended. One without owners was kept on purpose."""
    if not (owners := list(staging.glob(".rank-*"))):
        return False
    for owner in owners:
        with contextlib.suppress(ValueError, TypeError):  # the file is still being written
            namespace, pid = json.loads(owner.read_bytes())
            if namespace == _process_namespace():
                return not psutil.pid_exists(pid)
    return time.time() - max(path.lstat().st_mtime for path in staging.rglob("*")) > _ABANDONED_AFTER_SECONDS


class Staging:
    """The hidden folder of one save, as the ranks that share a file system see it.

    Args:
        directory: the save_dir of save_checkpoint.
        tag: its tag.
        save_id: from `new_save_id`, the same on all ranks.
    """

    def __init__(self, directory: Path, tag: str, save_id: str) -> None:
        self.directory, self.tag, self.save_id = directory, tag, save_id
        self.root = directory / f"{_STAGING}{save_id}"
        self.folder, self.final = self.root / tag, directory / tag

    def open(self, rank: int) -> None:
        self.root.mkdir(parents=True, exist_ok=True)
        (self.root / f".rank-{rank}").write_text(json.dumps([_process_namespace(), os.getpid()]))

    def is_led_by(self, rank: int) -> bool:
        """Whether this is the lowest rank on this file system. Ask once all have called `open`."""
        return not any((self.root / f".rank-{lower}").exists() for lower in range(rank))

    def claim(self, file_name: str) -> bool:
        """Returns True for the first rank on this file system that asks to write this file."""
        try:
            (self.root / f".claim-{file_name}").touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    def remove_abandoned(self) -> None:
        for other in set(self.directory.glob(_STAGING + "?" * 32)) - {self.root}:
            with contextlib.suppress(OSError, ValueError):  # its own job may be renaming or removing it
                if _is_abandoned(other):
                    shutil.rmtree(other)

    def prepare(self) -> str | None:
        """Makes the folder for the files. Returns why it could not become the checkpoint by a rename, if so."""
        if self.final.is_symlink() or os.path.ismount(self.final):
            return f"{self.final} is a link or a mount point"
        if self.final.is_file():
            raise FileExistsError(errno.EEXIST, "it is a file", str(self.final))
        if self.final.exists() and not (os.access(self.final, os.W_OK) and self.final.stat().st_mode & 0o222):
            return f"{self.final} is write-protected"
        (trial := self.root / ".rename").mkdir()
        (trial / "file").touch()  # some file systems rename only empty folders
        try:
            trial.rename(self.folder)
        except OSError as error:
            return f"the file system of {self.directory} cannot rename a folder ({error.strerror})"
        (self.folder / "file").unlink()
        with contextlib.suppress(OSError):  # there is no earlier folder, or the file system has no modes
            earlier = self.final.stat()
            self.folder.chmod(stat.S_IMODE(earlier.st_mode) | stat.S_IRWXU)
            os.chown(self.folder, -1, earlier.st_gid)
        return None

    def install(self) -> None:
        """Gives the finished folder its name. What had that name waits beside it until `clean_up`."""
        try:
            while checksums.save_id(self.final) != self.save_id and not self._take_name():
                pass
            sync(self.directory)
        except OSError as error:
            for owner in self.root.glob(".rank-*"):  # so that no later save takes it for abandoned
                with contextlib.suppress(OSError):
                    owner.unlink()
            kept = self.folder if self.folder.exists() else self.final
            raise CheckpointError(
                f"The save is finished, but could not be put in place as {self.final}: {error.strerror}. It is kept "
                f"in {kept}, and `latest` has not moved."
            ) from error

    def _take_name(self) -> bool:
        """Renames the folder. Returns False if another job took the name in the instant in which it was free."""
        aside = files.set_aside(self.final, new_save_id())
        with contextlib.suppress(FileNotFoundError):
            self.final.rename(aside)
        try:
            self.folder.rename(self.final)
        except OSError as error:
            if error.errno in (errno.ENOTEMPTY, errno.EEXIST) and self.final.exists():
                return False
            with contextlib.suppress(OSError):
                aside.rename(self.final)
            raise
        return True

    def clean_up(self) -> None:
        """Once the save is complete on all nodes, removes the copies that it has replaced."""
        for old in files.copies_set_aside(self.final):
            with contextlib.suppress(OSError):  # a copy that stays does no harm
                for entry in old.iterdir():  # what the user keeps in the checkpoint's folder stays there
                    if not _PART_OF_A_CHECKPOINT.fullmatch(entry.name) and not (self.final / entry.name).exists():
                        entry.rename(self.final / entry.name)
                old.rename(self.root / old.name)  # so that a kill leaves no half of it for a load to find
        self.remove()

    def remove(self) -> None:
        for folder in filter(Path.is_dir, list(self.root.glob("*"))):  # first: a kill must leave the owners' files
            shutil.rmtree(folder, ignore_errors=True)
        shutil.rmtree(self.root, ignore_errors=True)


def finish(folder: Path, save_id: str, written: set[str]) -> None:
    """Adds the script and the manifest, which lists those of all ranks' files that are on this file system."""
    (folder / files.SCRIPT).write_text(SCRIPT, encoding="utf-8")
    with contextlib.suppress(OSError):
        (folder / files.SCRIPT).chmod(0o755)
    own = [path for path in checksums.covered(folder) if path.name in written]
    # After a save in place, a file with the name of another node's may be left from an earlier save.
    own = [path for path in own if checksums.save_id(folder, path) == save_id]
    for path in (folder / files.SCRIPT, files.write_manifest(folder, own)):
        checksums.seal(folder, path, save_id)
    sync(folder / checksums.FOLDER)
    sync(folder)
