"""Checks every byte of a checkpoint, without loading a model."""

import zipfile
from collections.abc import Iterator
from pathlib import Path

from ds_collage._errors import CheckpointError
from ds_collage.checkpoint import beside_stock, checksums, files, saved_ranks, state_folders
from ds_collage.checkpoint.folder import Folder


def saved_files(folder: Path) -> list[Path]:
    """Returns the files that a save wrote, without a framework's own. A deleted zero_to_fp32.py is no damage."""
    in_manifest, covered = [folder / name for name in files.listed(folder)], checksums.covered(folder)
    if in_manifest and (save := checksums.save_id(folder)):  # a save in place leaves the other files of an earlier one
        covered = [path for path in covered if checksums.save_id(folder, path) in (save, None)]
    patterns = "*_rank_*_states.pt", "layer_*_states.pt", "zero/**/*.pt"  # for a checkpoint that lists no files
    found = [*covered, *in_manifest] or [path for pattern in patterns for path in folder.glob(pattern)]
    return [path for path in dict.fromkeys(found) if path.name != files.SCRIPT or path.exists()]


def _check_archive(path: Path) -> None:
    """Checks the CRC-32 that torch writes for each member of a file, and never looks at itself."""
    try:
        with open(path, "rb") as file:
            if file.read(1) == b"\x80":  # torch's format before zip
                return
        with zipfile.ZipFile(path) as archive:
            sound = not any(member.CRC for member in archive.infolist()) or archive.testzip() is None
    except OSError as error:
        raise CheckpointError(f"Cannot read {path}: {error.strerror}. {files.RESTORE_IT}") from error
    except (zipfile.BadZipFile, EOFError, NotImplementedError, RuntimeError, ValueError):
        sound = False
    if not sound:
        raise CheckpointError(f"{path} is truncated or damaged: it fails its CRC-32. {files.RESTORE_IT}")


def check_listing(folder: Path, model_only: bool = False) -> None:
    """Checks that no file is missing or too short, reading only the manifest."""
    if (folder / files.MANIFEST).exists():
        checksums.check(folder, folder / files.MANIFEST)
    files.check_sizes(folder, model_only)


def faults(folder: Path) -> Iterator[CheckpointError]:
    """Yields an error for each damaged file."""
    if (folder / files.MANIFEST).exists():
        checksums.check(folder, folder / files.MANIFEST)
    for path in saved_files(folder):
        try:
            if checksums.check(folder, path) is None:
                _check_archive(path)
        except CheckpointError as error:
            yield error
    around, digests = folder.resolve().parent, state_folders.digests(folder)
    yield from (beside_stock.has_changed(around / name, folder) for name in beside_stock.changed(around, digests))
    if digests or not (files.listed(folder) or files.is_universal(folder)):
        _check_every_rank_saved(Folder(folder))


def _check_every_rank_saved(folder: Folder) -> None:
    for model_rank in range(folder.open(saved_ranks.model_file(folder.path, 0))["mp_world_size"]):
        ranks = saved_ranks.SavedRanks(folder, saved_ranks.model_file(folder.path, model_rank), model_rank, False)
        for rank in ranks.holders():
            ranks.add_trained(rank)
        if ranks.stage3:
            for rank in range(ranks.size):
                ranks.add_frozen(rank)
