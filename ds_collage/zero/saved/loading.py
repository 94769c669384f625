"""engine.load_checkpoint: every rank checks all that it will read, and only then does anything change."""

import copy
import inspect
import os
import warnings
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ds_collage.checkpoint import checksums, description, files, verify
from ds_collage.checkpoint.folder import Folder
from ds_collage.optim.saved_state import FIRST_WITH_CHECKSUMS, CheckpointError
from ds_collage.zero.engine import Engine, Stock
from ds_collage.zero.hooks.patching import replaced
from ds_collage.zero.releases import engines
from ds_collage.zero.saved import state
from ds_collage.zero.saved.agreement import from_all_ranks, on_all_ranks_or_none
from ds_collage.zero.saved.loads import Load, NativeLoad, UniversalLoad


def arguments(stock: Stock, *args: Any, **kwargs: Any) -> dict[str, Any]:
    """By name, without the engine."""
    bound = inspect.signature(stock).bind(*args, **kwargs)
    bound.apply_defaults()
    return dict(list(bound.arguments.items())[1:])


def _own_folder(directory: Path, tag: object, universal_first: bool) -> Path | None:
    """The checkpoint that this rank would load by itself."""
    if tag is None:
        return files.latest(directory, universal_first)
    if not (folder := files.surviving(directory / str(tag))).is_dir():
        raise CheckpointError(f"The checkpoint {folder} does not exist. Pass the tag of one that does.")
    return folder


def _saves_under(directory: Path, tags: list[str], named: bool) -> dict[str, Path]:
    """The saves that this rank has under these tags, by their id. One without an id is known by its tag alone."""
    found: dict[str, Path] = {}
    for tag in tags:
        if not named and (not tag or "\0" in tag):  # a damaged `latest`
            continue
        for folder in filter(os.path.isdir, [directory / tag, *files.copies_set_aside(directory / tag)]):
            found.setdefault(checksums.save_id(folder) or ("" if named else f" {tag}"), folder)
    return found


def agreed_folder(directory: Path, tag: object = None, universal_first: bool = False) -> Path | None:
    """The newest save that every rank has: under the tag, or else under a tag that any rank's `latest` names.

    Call on every rank. Returns None if no rank has a `latest`. If they share no save, all raise the same error.
    """
    with on_all_ranks_or_none():
        own_tag = files.latest_tag(directory, universal_first) if tag is None else str(tag)
    named_by_ranks = from_all_ranks(own_tag)
    if not (tags := [name for name in dict.fromkeys(named_by_ranks) if name is not None]):
        return None
    with on_all_ranks_or_none():
        own = _saves_under(directory, tags if tag is None else [str(tag)], named=tag is not None)
    in_place = [directory / name for name in tags]
    saves_by_rank = from_all_ranks({save: folder in in_place for save, folder in own.items()})
    if common := [save for save in saves_by_rank[0] if all(save in saves for saves in saves_by_rank)]:
        # A copy that was set aside has been replaced, so it comes last. Ids sort by time.
        return own[max(common, key=lambda save: (all(saves[save] for saves in saves_by_rank), save))]
    with on_all_ranks_or_none():
        if not any(saves_by_rank):
            _own_folder(directory, tag, universal_first)  # which says what is missing
    lacking = [rank for rank, saves in enumerate(saves_by_rank) if not saves]
    detail = f"rank {lacking[0]} has none of it" if lacking else "the ranks' disks hold different saves of it"
    first_directory = from_all_ranks(directory)[0]  # so that the message is the same on all
    raise CheckpointError(
        f"No save of {' or '.join(map(repr, tags))} in {first_directory} is on every rank's disk: {detail}. Copy each "
        "node's files back to it, or pass the tag of a checkpoint that all have."
    )


def load_checkpoint(stock: Stock, engine: Engine, *args: Any, **kwargs: Any) -> Any:
    call = arguments(stock, engine, *args, **kwargs)
    folder = agreed_folder(Path(call["load_dir"]), call["tag"], engine.load_universal_checkpoint())
    with on_all_ranks_or_none():
        load = _checked(engine, folder, call) if folder else None
    if load is None:
        return stock(engine, **call)  # which says that there is nothing to load
    path, client_state = _let_deepspeed_load(stock, engine, load, call)
    load.restore_the_rest()
    if load.source is None:
        engine.optimizer.weights.take_from_model()
    else:
        state.restore(engine.optimizer, load.source, load.with_moments, not call["load_module_only"], load.locate)
    client_state.pop(description.KEY, None)
    if "frozen_param_fragments" in client_state:  # which would keep the file mapped
        client_state["frozen_param_fragments"] = None
    return path, client_state


def _checked(engine: Engine, folder: Path, call: dict[str, Any]) -> Load:
    universal = files.is_universal(folder)
    if engine.local_rank <= 0:
        verify.check_listing(folder, model_only=call["load_module_only"] and not universal)
    load = (UniversalLoad if universal else NativeLoad)(engine, Folder(folder, trusted=True), call)
    if load.source is not None:
        state.check_fits(engine.optimizer, load.source, load.with_moments, load.locate)
        unchecked = load.source.version >= FIRST_WITH_CHECKSUMS and not (folder / checksums.FOLDER).is_dir()
        if unchecked and engine.global_rank == 0:
            warnings.warn(f"ds-collage: {folder} has no {checksums.FOLDER}, so it is loaded unchecked.", stacklevel=1)
    return load


def _let_deepspeed_load(stock: Stock, engine: Engine, load: Load, call: dict[str, Any]) -> Any:
    """The rest of the model, the scheduler and the counters, from a model file as this very job would have saved it."""

    def read(path: str, map_location: Any = None) -> Any:
        if Path(path) == load.path:
            return dict(load.model)
        return {"optimizer": None} if path.endswith("optim_states.pt") else copy.copy(load.folder.open(Path(path)))

    stage, folder, universal = engine.optimizer, load.folder.path, isinstance(load, UniversalLoad)
    left_to_restore = ["load_state_dict", "refresh_fp32_params", "update_lp_params", "checkpoint_event_epilogue"]
    with (
        replaced(
            engine,
            checkpoint_engine=SimpleNamespace(load=read),
            has_moe_layers=load.deepspeed_reads_experts,
            load_universal_checkpoint=lambda: universal,
            zero_nvme_offload_optimizer=lambda: False,
            _get_all_ckpt_names=lambda *_: [str(load.path)] * engine.mp_world_size,
            _load_zero_checkpoint=lambda *_, **__: True,
        ),
        engines.with_state_in_the_model_file(engine),
        replaced(stage, **dict.fromkeys(left_to_restore, _nothing)),
        replaced(stage.weights, watched=False, restored=load.skips_trained),
    ):
        return stock(
            engine, **{**call, "load_dir": str(folder.parent), "tag": folder.name, "load_optimizer_states": True}
        )


def _nothing(*_: Any, **__: Any) -> None:
    pass
