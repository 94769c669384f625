"""Finds the `collage_state` folders that format 5 added to a checkpoint of the Trainer or of Accelerator.save_state.

Each has one optimizer's state in an engine's format, and the digests of the stock files around it.
"""

import json
from pathlib import Path

from ds_collage.checkpoint import beside_stock, checksums, files

DIGESTS = "stock_files.json"


def find(directory: Path, optimizer_index: int = 0) -> Path | None:
    """Returns the folder if the checkpoint has one. Raises if its save did not finish."""
    if not (folder := directory / (beside_stock.STATE_FOLDER + f"_{optimizer_index}" * bool(optimizer_index))).is_dir():
        return None
    if not (folder / files.MANIFEST).exists():
        raise beside_stock.unfinished(directory, f"{folder / files.MANIFEST} is missing")
    return folder


def checked(folder: Path, rank: int, ranks: int) -> list[str]:
    """Checks the listing, and a rank's share of the stock files. Returns those that have changed, and may."""
    checksums.check(folder, folder / files.MANIFEST)
    files.check_sizes(folder)
    own = {name: each for name, each in digests(folder).items() if (beside_stock.writer_of(name) or 0) % ranks == rank}
    for name in filter(beside_stock.must_be_as_saved, changed := [*beside_stock.changed(folder.parent, own)]):
        raise beside_stock.has_changed(folder.parent / name, folder)
    return changed


def every(directory: Path) -> list[Path]:
    count = len([*directory.glob(f"{beside_stock.STATE_FOLDER}*")])
    return [folder for index in range(count) if (folder := find(directory, index))]


def digests(folder: Path) -> dict[str, str]:
    """Returns the digest of each stock file, by its name. An engine's checkpoint has none."""
    if DIGESTS not in files.listed(folder):
        return {}
    checksums.check(folder, folder / DIGESTS)
    return json.loads((folder / DIGESTS).read_bytes())
