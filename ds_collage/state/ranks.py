"""Keeps the ranks together in a save or load: they raise the same error, and choose the same checkpoint."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from deepspeed.accelerator import get_accelerator

from ds_collage._errors import CheckpointError
from ds_collage.checkpoint import checksums, files


def gather_from_ranks(value: Any) -> list[Any]:
    if not torch.distributed.is_initialized():
        return [value]
    values = [None] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(values, value)
    return values


@contextmanager
def raise_on_all_ranks(only: Callable[[Exception], bool] = lambda _: True) -> Iterator[None]:
    """Turns a failure on one rank into the same error on all, so none waits for ever.

    The body must not communicate after a failure for which `only` is true. Any other is raised at once.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        if not only(error):
            raise
        failure = error
    failed: Any = failure is not None
    if torch.distributed.is_initialized():
        failed = torch.tensor(int(failed), device=get_accelerator().current_device_name())
        torch.distributed.all_reduce(failed)  # far quicker than gathering objects
    if not failed:
        return
    message = None
    if failure:
        message = str(failure) if isinstance(failure, ValueError) else f"{type(failure).__name__}: {failure}"
    raise CheckpointError(next(filter(None, gather_from_ranks(message)), "A rank has failed.")) from failure


def _own_folder(directory: Path, tag: object, universal_first: bool) -> Path | None:
    """Returns the checkpoint that this rank would load by itself."""
    if tag is None:
        return files.latest(directory, universal_first)
    if not (folder := files.surviving(directory / str(tag))).is_dir():
        raise CheckpointError(f"The checkpoint {folder} does not exist. Pass the tag of one that does.")
    return folder


def _saves_under(directory: Path, tags: list[str], named: bool) -> dict[str, Path]:
    """Returns this rank's saves under these tags, by their id. One without an id is known by its tag alone."""
    found: dict[str, Path] = {}
    for tag in tags:
        if not named and (not tag or "\0" in tag):  # a damaged `latest`
            continue
        for folder in filter(os.path.isdir, [directory / tag, *files.copies_set_aside(directory / tag)]):
            found.setdefault(checksums.save_id(folder) or ("" if named else f" {tag}"), folder)
    return found


def newest_common_save(directory: Path, tag: object = None, universal_first: bool = False) -> Path | None:
    """Returns the newest save that every rank has: under the tag, or else under one that any rank's `latest` names.

    Call on every rank. Returns None if no rank has a `latest`. If they share no save, all raise the same error.
    """
    with raise_on_all_ranks():
        own_tag = files.latest_tag(directory, universal_first) if tag is None else str(tag)
    named_by_ranks = gather_from_ranks(own_tag)
    if not (tags := [name for name in dict.fromkeys(named_by_ranks) if name is not None]):
        return None
    with raise_on_all_ranks():
        own = _saves_under(directory, tags if tag is None else [str(tag)], named=tag is not None)
    in_place = [directory / name for name in tags]
    saves_by_rank = gather_from_ranks({save: folder in in_place for save, folder in own.items()})
    if common := [save for save in saves_by_rank[0] if all(save in saves for saves in saves_by_rank)]:
        # A copy that was set aside has been replaced, so it comes last. Ids sort by time.
        return own[max(common, key=lambda save: (all(saves[save] for saves in saves_by_rank), save))]
    with raise_on_all_ranks():
        if not any(saves_by_rank):
            _own_folder(directory, tag, universal_first)  # raises an error that names what is missing
    lacking = [rank for rank, saves in enumerate(saves_by_rank) if not saves]
    detail = f"rank {lacking[0]} has none of it" if lacking else "the ranks' disks hold different saves of it"
    first_directory = gather_from_ranks(directory)[0]  # so that the message is the same on all
    raise CheckpointError(
        f"No save of {' or '.join(map(repr, tags))} in {first_directory} is on every rank's disk: {detail}. Copy each "
        "node's files back to it, or pass the tag of a checkpoint that all have."
    )
