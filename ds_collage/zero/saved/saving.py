"""engine.save_checkpoint: DeepSpeed writes into a hidden folder, which takes its name once every rank has finished."""

import re
import shutil
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from ds_collage.checkpoint import checksums, description, files
from ds_collage.checkpoint.output import cannot_write, sync
from ds_collage.optim.saved_state import CheckpointError
from ds_collage.zero.engine import Engine, Stock, settings_of
from ds_collage.zero.hooks.patching import replaced
from ds_collage.zero.releases import engines
from ds_collage.zero.saved import converters, loading, stock_engines
from ds_collage.zero.saved.agreement import from_all_ranks, on_all_ranks_or_none

_PART_OF_A_CHECKPOINT = re.compile(
    rf".*_states\.pt|zero_to_\w+\.py|zero|offloaded_tensors|{re.escape(files.MANIFEST)}|{checksums.FOLDER}"
)


def _take_name(finished: Path, folder: Path) -> None:
    old = files.set_aside(folder)
    if folder.exists():
        shutil.rmtree(old, ignore_errors=True)
        folder.rename(old)
    finished.rename(folder)
    sync(folder.parent)
    if old.exists():
        for entry in old.iterdir():  # what the user keeps in the checkpoint's folder stays there
            if not _PART_OF_A_CHECKPOINT.fullmatch(entry.name) and not (folder / entry.name).exists():
                entry.rename(folder / entry.name)
        shutil.rmtree(old)


def _layer_file_names(engine: Engine) -> dict[str, str]:
    """A pipeline's layer files name a parameter by position, and a tied one otherwise than the optimizer does."""
    pipeline = engine.module
    return {
        f"{index}.{key}": engine.param_names[tensor]
        for index, layer in enumerate(pipeline.forward_funcs, pipeline.parts[pipeline.stage_id])
        if isinstance(layer, torch.nn.Module)
        for key, tensor in layer.named_parameters(remove_duplicate=False)
    }


def save_checkpoint(stock: Stock, engine: Engine, *args: Any, **kwargs: Any) -> Any:
    call = loading.arguments(stock, engine, *args, **kwargs)
    tag = f"global_step{engine.global_steps}" if call["tag"] is None else str(call["tag"])
    if names := engine.optimizer.weights.rewritten_names():
        warnings.warn(
            f"ds-collage: {names[0]} has been overwritten since the last step. There is no master copy, so this "
            "checkpoint holds the weights as they are now, and a resumed run goes on from them. If they are an "
            "average, put the trained weights back before save_checkpoint.",
            stacklevel=3,
        )
    ours = {description.KEY: description.of(engine.module, engine.param_names, settings_of(engine))}
    if engine.pipeline_parallelism:
        ours[files.LAYER_NAMES_KEY] = _layer_file_names(engine)
    call["client_state"] = {**call["client_state"], **ours}
    # NVMe state is in our state_dict, so DeepSpeed need not copy its swap files.
    with (
        replaced(engine, zero_nvme_offload_optimizer=lambda: False, _copy_recovery_script=lambda _: None),
        engines.with_state_in_the_model_file(engine),
    ):
        plain_name = Path(tag).name == tag and tag not in ("", "..")
        one_place = len(set(from_all_ranks((str(call["save_dir"]), tag)))) == 1
        if not call["save_dir"]:
            return stock(engine, **call)  # which refuses
        if plain_name and one_place and not engine.checkpoint_engine.is_decoupled():
            _save_and_rename(stock, engine, call, Path(call["save_dir"]), tag)
        else:  # there is no one folder to rename, or no moment at which it is finished
            _save_in_place(stock, engine, call, Path(call["save_dir"]), tag)
    return True


def _seal(folder: Path, path: Path) -> None:
    """The checksums are computed while the disk is busy."""
    with ThreadPoolExecutor(1) as pool:
        synced = pool.submit(sync, path)
        sync(checksums.write(folder, path))
        synced.result()


@contextmanager
def _sealing_writes(engine: Engine, folder: Path, final: Path) -> Iterator[None]:
    failures: list[CheckpointError] = []
    stock_write = engine.checkpoint_engine.save

    def write(state_dict: Any, path: str) -> None:
        """Does not raise: the other ranks are waiting in DeepSpeed's barrier."""
        try:
            stock_write(state_dict, path)
            _seal(folder, folder / Path(path).name)
        except (OSError, RuntimeError) as error:
            failures.append(cannot_write(final / Path(path).name, error, final))

    with replaced(engine.checkpoint_engine, save=write, zipfile_serialization=True):
        yield
    with on_all_ranks_or_none():
        if failures:
            raise failures[0]


@contextmanager
def _sealing_on_commit(engine: Engine, folder: Path) -> Iterator[None]:
    """For a writer in another process, whose files are whole once a later step has waited for it."""
    writer, paths = engine.checkpoint_engine, []
    stock_write = writer.save

    def write(state_dict: Any, path: str) -> None:
        stock_write(state_dict, path)
        paths.append(folder / Path(path).name)

    def commit(*args: Any, **kwargs: Any) -> Any:
        del writer.commit
        result = writer.commit(*args, **kwargs)
        for path in paths:
            _seal(folder, path)
        return result

    with replaced(writer, save=write):
        yield
    writer.commit = commit


def _save_in_place(stock: Stock, engine: Engine, call: dict[str, Any], directory: Path, tag: str) -> None:
    folder, later = directory / tag, engine.checkpoint_engine.is_decoupled()
    with on_all_ranks_or_none():
        stock_engines.forget_checksums(folder)
    with _sealing_on_commit(engine, folder) if later else _sealing_writes(engine, folder, folder):
        stock(engine, **{**call, "save_latest": call["save_latest"] and later})
    with on_all_ranks_or_none():
        if engine.global_rank == 0:
            _point_at(directory, tag, directory, call["save_latest"] and not later)


def _point_at(directory: Path, tag: str, scratch: Path, save_latest: bool) -> None:
    try:
        if save_latest:
            files.write_whole(directory / "latest", tag, scratch / ".latest")
        files.write_whole(directory / files.SCRIPT, converters.SCRIPT, scratch / ".script", 0o777)
    except OSError as error:
        raise cannot_write(error.filename or directory, error, directory) from error


def _open_staging(engine: Engine, staging: Path, folder: Path) -> bool:
    """Whether this rank is the first of those that see its file system. Nodes may or may not share one."""
    first_on_node = engine.local_rank <= 0
    with on_all_ranks_or_none():
        if first_on_node:
            try:
                (staging / folder.name).mkdir(parents=True, exist_ok=True)
                (staging / f".rank-{engine.global_rank}").touch()
            except OSError as error:
                raise cannot_write(folder, error, folder.parent) from error
    return first_on_node and not any((staging / f".rank-{rank}").exists() for rank in range(engine.global_rank))


def _save_and_rename(stock: Stock, engine: Engine, call: dict[str, Any], directory: Path, tag: str) -> None:
    staging = directory / f".partial-{from_all_ranks(uuid.uuid4().hex)[0]}"
    leads = _open_staging(engine, staging, directory / tag)
    try:
        for abandoned in set(directory.glob(".partial-" + "?" * 32)) - {staging} if leads else ():
            shutil.rmtree(abandoned, ignore_errors=True)  # by a killed save
        with _sealing_writes(engine, staging / tag, directory / tag):
            stock(engine, **{**call, "save_dir": str(staging), "tag": tag, "save_latest": False})
        with on_all_ranks_or_none():
            if leads:
                _finish(staging / tag, directory / tag)
                _point_at(directory, tag, staging, call["save_latest"])
                shutil.rmtree(staging)
    except BaseException:
        if leads:
            shutil.rmtree(staging, ignore_errors=True)
        raise


def _finish(finished: Path, folder: Path) -> None:
    try:
        (finished / files.SCRIPT).write_text(converters.SCRIPT, encoding="utf-8")
        (finished / files.SCRIPT).chmod(0o755)
        for path in (files.write_manifest(finished), finished / files.SCRIPT):
            _seal(finished, path)
        sync(finished / checksums.FOLDER)
        sync(finished)
    except OSError as error:
        raise cannot_write(folder, error, folder.parent) from error
    _take_name(finished, folder)
