"""The record that a job without an engine adds to the checkpoints of the Trainer and of Accelerator.save_state.

All of the state is in the stock files. Each rank that writes some of them adds a record with their digests, which is
empty until they are complete. docs/checkpoint-format.md has the rules.
"""

import contextlib
import json
import os
import re
import shutil
from collections.abc import Container, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import xxhash

from ds_collage._atomic import sync
from ds_collage._errors import CheckpointError, warn
from ds_collage._version import __version__
from ds_collage.checkpoint import checksums, files
from ds_collage.optim import saved_state

STATE_FOLDER = "collage_state"  # of format 5
RECORDS = "collage_save_*.json"
_PIECE, _OF_NOTHING = 16 << 20, xxhash.xxh3_64_hexdigest(b"")  # a replica's shard is an empty file
_STAGING, _COMPLETE = ".collage_saving", ".complete"
_STOCK_FILE = re.compile(
    r"(optimizer|scheduler|model|pytorch_model|adapter_model)[^/]*(\.(pt|bin|safetensors)|_\d+/(.*distcp|\.metadata))"
)


class SaveRecord(NamedTuple):
    save: str  # names the run and its steps
    ranks: int  # how many records the save has
    files: dict[str, str]  # the digests of this rank's
    skipped_steps: dict[str, int]  # by the optimizer's index
    model: dict[str, Any]  # what export needs. Only rank 0's has it.


def record_path(directory: Path, rank: int) -> Path:
    return directory / RECORDS.replace("*", str(rank))


def recorded_ranks(directory: Path) -> list[int]:
    numbers = (path.stem.rpartition("_")[2] for path in directory.glob(RECORDS))
    return sorted(map(int, filter(str.isdecimal, numbers)))


def is_unfinished(directory: Path) -> bool:
    return any(not path.stat().st_size for path in directory.glob(RECORDS))


def oldest_first(parent: Path) -> list[Path]:
    """Returns the checkpoints that Accelerate has named. Those whose save has failed come before all others."""
    found = parent.glob("checkpoint_*")
    return sorted(found, key=lambda path: (not is_unfinished(path), [*map(int, re.findall(r"\d+", path.name))]))


def unfinished(directory: Path, sign: str) -> CheckpointError:
    return CheckpointError(f"The save of {directory} did not finish: {sign}. Load an earlier checkpoint.")


def _checksum(content: Mapping[str, Any]) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(content).encode())


def read_record(directory: Path, rank: int) -> SaveRecord:
    if not (path := record_path(directory, rank)).exists():
        raise CheckpointError(
            f"{directory} lacks the files of rank {rank}, such as {path.name}. If each node has saved to its own disk, "
            "copy all their folders into one."
        )
    if not (text := path.read_bytes()):
        raise unfinished(directory, f"{path} is empty")
    try:
        content = dict(json.loads(text))
    except (ValueError, TypeError):
        content = {}
    if content.pop("checksum", None) != _checksum(content):
        raise CheckpointError(f"{path} is damaged. {files.RESTORE_IT}")
    saved_state.check_format(content, path)
    return SaveRecord(*(content[key] for key in SaveRecord._fields))


def any_record(directory: Path, rank: int = 0) -> SaveRecord | None:
    """Returns a rank's record, or else the first. None if ds-collage has saved none here."""
    ranks = [rank] if record_path(directory, rank).exists() else recorded_ranks(directory)
    return read_record(directory, ranks[0]) if ranks else None


def stock_files(directory: Path) -> list[str]:
    paths = [*directory.glob("*"), *directory.glob("*_[0-9]*/*")]
    return sorted(filter(_STOCK_FILE.fullmatch, (path.relative_to(directory).as_posix() for path in paths)))


def writer_of(name: str) -> int | None:
    """Returns the rank that wrote a file of torch.distributed.checkpoint, or None for any other file."""
    match = re.search(r"/__(\d+)_\d+\.distcp$", name)
    return int(match[1]) if match else None


def _digest(path: Path, start: int, size: int) -> str:
    found = xxhash.xxh3_64()
    with open(path, "rb") as file:
        for block in checksums.read_blocks(file.fileno(), start, size):
            found.update(block)
    return found.hexdigest()


def _digests(paths: Mapping[str, Path], whole: Container[str] = ()) -> dict[str, str]:
    """Returns each file's digests, one for each piece, so that all cores work on it. A missing file has none."""
    with ThreadPoolExecutor(min(8, os.cpu_count() or 1)) as pool:
        pieces = {}
        for name, path in paths.items():
            size = path.stat().st_size if path.exists() else 0
            step = max(1, size) if name in whole else _PIECE
            pieces[name] = [pool.submit(_digest, path, at, min(step, size - at)) for at in range(0, size, step)]
        return {name: ":".join(piece.result() for piece in pieces[name]) for name in paths}


def changed(directory: Path, digests: Mapping[str, str]) -> Iterator[str]:
    whole = {name for name in digests if ":" not in digests[name]}  # as format 5 has it for a file of any size
    found = _digests({name: directory / name for name in digests}, whole)
    return (name for name in digests if (found[name] or _OF_NOTHING) != (digests[name] or _OF_NOTHING))


def must_be_as_saved(name: str) -> bool:
    """A model's whole file is the user's to edit or replace, and frameworks write it again."""
    return "model" not in name or "/" in name


def has_changed(path: Path, ours: Path) -> CheckpointError:
    if not path.exists():
        return CheckpointError(f"{path} is missing. {files.RESTORE_IT}")
    return CheckpointError(
        f"{path} has changed since it was saved, or is damaged. If a job without ds-collage has saved over it, or the "
        f"change is on purpose, delete {ours}. Otherwise: {files.RESTORE_IT}"
    )


def _own_record(directory: Path, rank: int, save: tuple[str, int] | None) -> SaveRecord:
    if ((record := read_record(directory, rank)).save, record.ranks) != (save or (record.save, record.ranks)):
        raise CheckpointError(f"{record_path(directory, rank)} is of another save than the rest. {files.RESTORE_IT}")
    return record


def check(directory: Path, rank: int, save: tuple[str, int] | None, of_model: bool, of_optimizers: bool) -> bool:
    """Raises unless one rank's files, of the kinds asked for, are of this save and fit to be loaded.

    Returns whether a model's file is among them, and all are as they were saved.
    """
    digests = _own_record(directory, rank, save).files
    wanted = {name: digests[name] for name in digests if (of_model if "model" in name else of_optimizers)}
    for name in (edited := [*changed(directory, wanted)]):
        if must_be_as_saved(name):
            raise has_changed(directory / name, directory / RECORDS)
        if (directory / name).exists():
            warn(
                f"ds-collage: {directory / name} has changed since it was saved, and counts as it is now. If nothing "
                "was meant to change it, it is damaged."
            )
    return not edited and any("model" in name for name in wanted)


def every_digest(directory: Path, record: SaveRecord) -> dict[str, str]:
    """Returns the digests of all ranks' files. Raises if a rank is missing."""
    records = (_own_record(directory, rank, (record.save, record.ranks)) for rank in range(record.ranks))
    return {name: digest for each in records for name, digest in each.files.items()}


def holds_a_checkpoint(directory: Path) -> bool:
    has_optimizer = any(name.startswith("optimizer") for name in stock_files(directory))
    return has_optimizer and not is_unfinished(directory)


class RanksSave:
    """One rank's part of a save. Over an earlier checkpoint it goes to a hidden folder, and is moved once complete."""

    def __init__(self, directory: Path, rank: int, ranks: int, in_place: bool) -> None:
        self._directory, self._rank, self._ranks = directory, rank, ranks
        self._target = directory if in_place else directory / _STAGING

    def begin(self) -> Path:
        self._target.mkdir(parents=True, exist_ok=True)
        record_path(self._target, self._rank).write_bytes(b"")
        return self._target

    def record(self, save: str, skipped_steps: Mapping[int, int], model: dict[str, Any]) -> None:
        # The Trainer has written the model's file already.
        earlier = [name for name in stock_files(self._directory) if not must_be_as_saved(name)]
        paths = {name: self._directory / name for name in earlier}
        paths |= {name: self._target / name for name in stock_files(self._target)}
        own = {name: path for name, path in paths.items() if (writer_of(name) or 0) == self._rank}
        record = SaveRecord(save, self._ranks, _digests(own), {str(i): n for i, n in skipped_steps.items()}, model)
        content = {saved_state.FORMAT_KEY: saved_state.NEWEST_FORMAT, saved_state.VERSION_KEY: __version__}
        content |= record._asdict()
        (path := record_path(self._target, self._rank)).write_text(
            json.dumps(content | {"checksum": _checksum(content)})
        )
        for each in [*own.values(), path] if self._target != self._directory else ():
            sync(each)  # before the last checkpoint gives way

    def abandon(self) -> None:
        if self._target != self._directory:
            shutil.rmtree(self._target, ignore_errors=True)

    def commit(self) -> None:
        """Call it on one rank of each node, once all have recorded."""
        if self._target == self._directory:
            return _remove_outdated(self._directory, self._ranks)
        with contextlib.suppress(FileNotFoundError):  # another node with the same disk has done it all
            (self._target / f"{_COMPLETE}-{self._ranks}").touch()
        finish_staged(self._directory)


def _remove_outdated(directory: Path, ranks: int) -> None:
    for folder in directory.glob(f"{STATE_FOLDER}*"):
        shutil.rmtree(folder, ignore_errors=True)
    for rank in recorded_ranks(directory):
        if rank >= ranks:
            record_path(directory, rank).unlink(missing_ok=True)


def finish_staged(directory: Path) -> None:
    """Moves a complete save into place. Several processes may do so at once, or after one was killed doing it."""
    staging = directory / _STAGING
    with contextlib.suppress(FileNotFoundError):  # another has finished
        if not (marks := [*staging.glob(f"{_COMPLETE}-*")]):
            return
        _remove_outdated(directory, int(marks[0].name.rpartition("-")[2]))
        for path in [path for path in staging.rglob("*") if path.is_file() and path not in marks]:
            (target := directory / path.relative_to(staging)).parent.mkdir(parents=True, exist_ok=True)
            with contextlib.suppress(FileNotFoundError):
                shutil.move(path, target)
        sync(directory)
        shutil.rmtree(staging, ignore_errors=True)


def finish_or_remove_staged(directory: Path) -> None:
    finish_staged(directory)
    shutil.rmtree(directory / _STAGING, ignore_errors=True)
