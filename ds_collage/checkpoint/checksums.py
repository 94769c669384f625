"""XXH3 checksums, in a small file for each saved file, so that a rank checks just what it reads.

A torch file is a zip archive. Each large tensor in it has a checksum for every block. One more covers the frame: all
the other bytes, which must be right before the file is opened at all.
"""

import json
import mmap
import os
import shutil
import struct
import zipfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import xxhash

from ds_collage._atomic import UNSUPPORTED, sync
from ds_collage._errors import CheckpointError
from ds_collage.checkpoint.files import MANIFEST, RESTORE_IT, out_of_memory
from ds_collage.checkpoint.output import is_out_of_memory

FOLDER = "collage_checksums"
BLOCK = 1 << 20
LARGE = 1 << 16
of_block: Any = xxhash.xxh3_64_intdigest
_SUFFIX = ".xxh3"
_AT_ONCE = 16 * BLOCK  # mapped pages count as our memory
_LOCAL_HEADER = struct.Struct("<26xHH")  # of a zip member: the lengths of its name and of its padding


class TensorChecksums(NamedTuple):
    offset: int
    size: int
    blocks: list[int]


class Checksums(NamedTuple):
    size: int
    frame: int
    records: list[TensorChecksums]
    save: str | None = None  # the id of the save that wrote the file


def path_for(folder: Path, path: Path) -> Path:
    return folder / FOLDER / f"{path.relative_to(folder)}{_SUFFIX}"


def covered(folder: Path) -> list[Path]:
    found = sorted((folder / FOLDER).rglob(f"*{_SUFFIX}"))
    return [folder / path.relative_to(folder / FOLDER).with_suffix("") for path in found]


def damaged(path: Path) -> CheckpointError:
    return CheckpointError(
        f"{path} is damaged: it does not match its checksum. {RESTORE_IT} If you have changed it on purpose, delete "
        f"the checkpoint's {FOLDER} folder."
    )


def read_blocks(descriptor: int, offset: int, size: int) -> Iterator[memoryview]:
    for start in range(offset, offset + size, _AT_ONCE):
        lead, length = start % mmap.ALLOCATIONGRANULARITY, min(_AT_ONCE, offset + size - start)
        try:
            mapped = memoryview(mmap.mmap(descriptor, lead + length, access=mmap.ACCESS_READ, offset=start - lead))
        except OSError as error:
            if error.errno not in UNSUPPORTED:
                raise
            mapped = memoryview(os.pread(descriptor, lead + length, start - lead))
        yield from (mapped[first : first + BLOCK] for first in range(lead, lead + length, BLOCK))


def _of_frame(descriptor: int, size: int, records: list[TensorChecksums]) -> int:
    frame, start = xxhash.xxh3_64(), 0
    for offset, length, _ in [*records, TensorChecksums(size, 0, [])]:
        for first in range(start, offset, BLOCK):
            frame.update(os.pread(descriptor, min(BLOCK, offset - first), first))
        start = offset + length
    return frame.intdigest()


def _large_tensors(path: Path, descriptor: int) -> Iterator[tuple[int, int]]:
    if os.pread(descriptor, 2, 0) != b"PK":
        return
    with zipfile.ZipFile(path) as archive:
        for member in sorted(archive.infolist(), key=lambda member: member.header_offset):
            if member.file_size >= LARGE and member.filename.split("/")[1:-1] == ["data"]:
                header = os.pread(descriptor, _LOCAL_HEADER.size, member.header_offset)
                yield member.header_offset + len(header) + sum(_LOCAL_HEADER.unpack(header)), member.file_size


def _sealed(content: bytes) -> bytes:
    return b"%s\n%s\n" % (content, xxhash.xxh3_64_hexdigest(content).encode())


def seal(folder: Path, path: Path, save: str) -> None:
    """Flushes a file that has just been written, and computes its checksums while the disk is busy."""
    with ThreadPoolExecutor(1) as pool:
        synced = pool.submit(sync, path)
        sync(write(folder, path, save))
        synced.result()


def write(folder: Path, path: Path, save: str | None = None) -> Path:
    """Writes a file's checksums and returns their path. `save` is the id of the save, by default the folder's."""
    with open(path, "rb") as file:
        descriptor, size = file.fileno(), path.stat().st_size
        places = _large_tensors(path, descriptor)
        records = [TensorChecksums(*place, list(map(of_block, read_blocks(descriptor, *place)))) for place in places]
        found = Checksums(size, _of_frame(descriptor, size, records), records, save or save_id(folder))
    target = path_for(folder, path)
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(_sealed(json.dumps(found._asdict(), separators=(",", ":")).encode()))
    return target


def _read(folder: Path, path: Path) -> Checksums:
    source = path_for(folder, path)
    try:
        sealed = source.read_bytes()
    except OSError as error:
        raise CheckpointError(
            f"Cannot check {path} against {source}: {error.strerror}. {RESTORE_IT} To load it unchecked, delete "
            f"{folder / FOLDER}."
        ) from error
    if sealed != _sealed(content := sealed.partition(b"\n")[0]):
        raise damaged(source)
    found = json.loads(content)
    records = [TensorChecksums(*record) for record in found["records"]]
    return Checksums(found["size"], found["frame"], records, found.get("save"))


def save_id(folder: Path, path: Path | None = None) -> str | None:
    """Returns the id of the save that wrote a file, or by default the folder. None if none can be read."""
    path = path or folder / MANIFEST
    if path.name == MANIFEST and not path_for(folder, path).exists():  # an asynchronous writer leaves no manifest
        sources = (folder / FOLDER).glob(f"*{_SUFFIX}")
        path = min((folder / source.stem for source in sources), default=path)
    try:
        return _read(folder, path).save
    except CheckpointError:
        return None


def _check_same_save(folder: Path, path: Path, save: str | None) -> None:
    if path.parent == folder and save != save_id(folder):
        raise CheckpointError(
            f"{path} is from another save than the rest of its folder, as after an interrupted copy or save. "
            f"{RESTORE_IT}"
        )


def check(folder: Path, path: Path, frame_only: bool = False) -> Checksums | None:
    """Verifies a file, and returns its checksums, or None if the checkpoint has none."""
    if not (folder / FOLDER).is_dir():
        return None
    try:
        with open(path, "rb") as file:
            expected, descriptor, size = _read(folder, path), file.fileno(), path.stat().st_size
            _check_same_save(folder, path, expected.save)
            if size < expected.size:
                raise CheckpointError(f"{path} is truncated: it has {size} of {expected.size} bytes. {RESTORE_IT}")
            if size != expected.size or _of_frame(descriptor, size, expected.records) != expected.frame:
                raise damaged(path)
            for offset, length, blocks in expected.records:
                if not frame_only and list(map(of_block, read_blocks(descriptor, offset, length))) != blocks:
                    raise damaged(path)
    except (OSError, MemoryError) as error:
        if not isinstance(error, OSError) or is_out_of_memory(error):
            raise out_of_memory(path) from error
        raise CheckpointError(f"Cannot read {path}: {error.strerror}. {RESTORE_IT}") from error
    return expected


def remove(folder: Path) -> None:
    """Removes a checkpoint's checksums before its files are overwritten in place, which would count as damage."""
    shutil.rmtree(folder / FOLDER, ignore_errors=True)
    (folder / MANIFEST).unlink(missing_ok=True)
