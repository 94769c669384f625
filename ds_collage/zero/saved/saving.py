"""engine.save_checkpoint: DeepSpeed writes into a hidden folder, which takes its name once every rank has finished."""

import inspect
import re
import shutil
import uuid
import warnings
from pathlib import Path
from typing import Any

import torch

from ds_collage.checkpoint import files
from ds_collage.checkpoint.output import cannot_write, sync
from ds_collage.optim.saved_state import CheckpointError
from ds_collage.zero.engine import Engine, Stock
from ds_collage.zero.hooks.patching import replaced
from ds_collage.zero.releases import engines
from ds_collage.zero.saved.agreement import from_all_ranks, on_all_ranks_or_none

_RECOVERY_SCRIPT = '''#!/usr/bin/env python
"""DeepSpeed's script of this name expects fp32 master weights, and a ds-collage checkpoint has none."""
raise SystemExit("This checkpoint was saved by ds-collage. Run: ds-collage export CHECKPOINT OUT --dtype float32")
'''
_PART_OF_A_CHECKPOINT = re.compile(r".*_states\.pt|zero_to_\w+\.py|zero|offloaded_tensors|" + re.escape(files.MANIFEST))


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
    bound = inspect.signature(stock).bind(engine, *args, **kwargs)
    bound.apply_defaults()
    call = bound.arguments
    tag = f"global_step{engine.global_steps}" if call["tag"] is None else str(call["tag"])
    if names := engine.optimizer.weights.rewritten_names():
        warnings.warn(
            f"ds-collage: {names[0]} has been overwritten since the last step. There is no master copy, so this "
            "checkpoint holds the weights as they are now, and a resumed run goes on from them. If they are an "
            "average, put the trained weights back before save_checkpoint.",
            stacklevel=3,
        )
    if engine.pipeline_parallelism:
        call["client_state"] = {**call["client_state"], files.LAYER_NAMES_KEY: _layer_file_names(engine)}
    # NVMe state is in our state_dict, so DeepSpeed need not copy its swap files.
    with (
        replaced(engine, zero_nvme_offload_optimizer=lambda: False, _copy_recovery_script=lambda _: None),
        engines.with_state_in_the_model_file(engine),
    ):
        plain_name = Path(tag).name == tag and tag not in ("", "..")
        one_place = len(set(from_all_ranks((str(call["save_dir"]), tag)))) == 1
        if not (call["save_dir"] and plain_name and one_place) or engine.checkpoint_engine.is_decoupled():
            return stock(**call)  # there is no one folder to rename, or no moment at which it is finished
        _save_and_rename(stock, engine, call, Path(call["save_dir"]), tag)
    return True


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
    failures: list[CheckpointError] = []
    stock_write = engine.checkpoint_engine.save

    def write(state_dict: Any, path: str) -> None:
        """Does not raise: the other ranks are waiting in DeepSpeed's barrier."""
        try:
            stock_write(state_dict, path)
            sync(Path(path))
        except (OSError, RuntimeError) as error:
            failures.append(cannot_write(directory / tag / Path(path).name, error, directory))

    leads = _open_staging(engine, staging, directory / tag)
    try:
        for abandoned in set(directory.glob(".partial-" + "?" * 32)) - {staging} if leads else ():
            shutil.rmtree(abandoned, ignore_errors=True)  # by a killed save
        with replaced(engine.checkpoint_engine, save=write, zipfile_serialization=True):
            stock(**{**call, "save_dir": str(staging), "tag": tag, "save_latest": False})
        with on_all_ranks_or_none():
            if failures:
                raise failures[0]
        with on_all_ranks_or_none():
            if leads:
                _finish(engine, staging / tag, directory / tag, call["save_latest"])
                shutil.rmtree(staging)
    except BaseException:
        if leads:
            shutil.rmtree(staging, ignore_errors=True)
        raise


def _finish(engine: Engine, finished: Path, folder: Path, save_latest: bool) -> None:
    try:
        files.write_manifest(finished)
        (finished / "zero_to_fp32.py").write_text(_RECOVERY_SCRIPT)
        (finished / "zero_to_fp32.py").chmod(0o755)
        sync(finished / files.MANIFEST)
    except OSError as error:
        raise cannot_write(folder, error, folder.parent) from error
    _take_name(finished, folder)
    if save_latest:
        files.write_latest_tag(folder)
