"""Saves and loads around the Trainer's and Accelerate's own, which write and read the files of a stock job."""

import contextlib
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch.distributed.checkpoint import FileSystemReader

from ds_collage._errors import CheckpointError, warn
from ds_collage._patching import Original, replaced
from ds_collage.accelerate import exact_state, prepared, stock_layout
from ds_collage.accelerate.prepared import PreparedOptimizer
from ds_collage.checkpoint import beside_stock, files
from ds_collage.checkpoint.output import cannot_write
from ds_collage.optim import state_dicts
from ds_collage.storage import codes
from ds_collage.storage.modes import SLOTS, WEIGHT_DELTA
from ds_collage.zero.checkpointing.ranks import gather_from_ranks, raise_on_all_ranks

Optimizers = dict[int, PreparedOptimizer]  # by the number in the names of their files


def begin_save(optimizers: Optimizers, directory: Path, writes: bool) -> None:
    """Marks the checkpoint as unfinished. Like the next two it needs all ranks, of which one on each disk `writes`."""
    with raise_on_all_ranks():
        try:
            for index in optimizers if writes else ():
                exact_state.begin_save(beside_stock.folder_in(directory, index))
        except OSError as error:
            raise cannot_write(directory, error, directory, changed_nothing=False) from error


@contextmanager
def saving_stock_files(optimizers: Optimizers, writes: bool) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.enter_context(stock_layout.fp32_weights(list(optimizers.values()), saving=True, writes=writes))
        for each in optimizers.values():
            if each.was_converted:  # the script's own CollageAdamW must be able to resume without DS_COLLAGE
                stack.enter_context(stock_layout.torch_state(each, saving=True, writes=writes))
        yield


def finish_save(optimizers: Optimizers, directory: Path, writes: bool) -> None:
    for index, each in optimizers.items():
        exact_state.save(each, beside_stock.folder_in(directory, index), writes)


def _has_raw_state(directory: Path, index: int) -> bool:
    """Whether the optimizer's file holds δ or codes, as it does if the script passed its own CollageAdamW."""
    whole = [directory / name for name in ([f"optimizer_{index}.bin"] if index else ["optimizer.bin", "optimizer.pt"])]
    if (sharded := directory / f"optimizer_{index}").is_dir():
        saved: Any = FileSystemReader(sharded).read_metadata().state_dict_metadata
        dtypes = {(key.rpartition(".")[2], saved[key].properties.dtype) for key in saved if hasattr(saved[key], "size")}
    elif path := next(filter(Path.is_file, whole), None):
        entries = files.load(path)[0]["state"].values()
        dtypes = {(key, getattr(value, "dtype", None)) for entry in entries for key, value in entry.items()}
    else:
        return False
    return any(key == WEIGHT_DELTA or (key, dtype) == (codes.FIRST, torch.uint8) for key, dtype in dtypes)


def _without_our_state(_optimizer: Any, saved: dict[str, Any]) -> dict[str, Any]:
    """A load_state_dict hook that leaves only what other code keeps in the state."""
    entries = saved["state"].items()
    return saved | {"state": {i: {k: v for k, v in entry.items() if k not in (*SLOTS, "step")} for i, entry in entries}}


def _with_plain_names(state_dict: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    saved = state_dict()
    return saved | {"state": {index: state_dicts.with_plain_names(entry) for index, entry in saved["state"].items()}}


def _open(each: PreparedOptimizer, directory: Path, index: int) -> exact_state.SavedExactState | None:
    with raise_on_all_ranks():
        folder = beside_stock.find(directory, index)
    if any(found := gather_from_ranks(folder is not None)) and not all(found):
        raise CheckpointError(
            f"Rank {found.index(False)} has no {beside_stock.NAME} in {directory}, and rank {found.index(True)} has. "
            "Copy the checkpoint to every node."
        )
    with raise_on_all_ranks():
        return exact_state.SavedExactState(each, folder) if folder else None


@contextmanager
def loading(optimizers: Optimizers, directory: Path, caller: str) -> Iterator[None]:
    """Lets the block load the stock files, and then restores the exact state of each optimizer that has one.

    `caller` is the module whose code runs in the block. All ranks must enter it.
    """
    exact = {each.optimizer: found for index, each in optimizers.items() if (found := _open(each, directory, index))}
    load_file, load_sharded = torch.load, sys.modules[caller].load_fsdp_optimizer

    def load_to_host(path: Any, *args: Any, **kwargs: Any) -> Any:
        """On the device, the saved moments would not fit beside the live ones."""
        if not args and os.path.basename(str(path)).startswith("optimizer"):
            kwargs |= {"map_location": "cpu", "mmap": True}
        return load_file(path, *args, **kwargs)

    def load_unless_exact(plugin: Any, accelerator: Any, optimizer: Any, *args: Any, **kwargs: Any) -> None:
        if prepared.unwrapped(optimizer) not in exact:
            load_sharded(plugin, accelerator, optimizer, *args, **kwargs)

    with contextlib.ExitStack() as stack:
        stack.enter_context(replaced(torch, load=load_to_host))
        stack.enter_context(replaced(sys.modules[caller], load_fsdp_optimizer=load_unless_exact))
        for index, each in optimizers.items():
            if each.optimizer in exact:
                stack.enter_context(each.optimizer.register_load_state_dict_pre_hook(_without_our_state))
            else:
                stack.enter_context(_loading_stock_files(each, directory, index))
        yield
    for found in exact.values():
        found.restore()


def _loading_stock_files(each: PreparedOptimizer, directory: Path, index: int) -> AbstractContextManager[None]:
    accelerator, is_raw = each.gradients.accelerator, False
    if accelerator.is_main_process:
        with contextlib.suppress(CheckpointError, OSError, KeyError):  # the load itself will say what is wrong
            is_raw = _has_raw_state(directory, index)
    if gather_from_ranks(is_raw)[0]:
        usual = each.optimizer.state_dict
        return replaced(each.optimizer, state_dict=lambda: _with_plain_names(usual))
    if accelerator.is_main_process:
        warn(
            f"{directory} has no {beside_stock.folder_in(directory, index).name} folder, so ds-collage loads it as a "
            "stock job's checkpoint. If it was saved with DS_COLLAGE, that folder is lost, and the resume is inexact."
        )
    return stock_layout.torch_state(each, saving=False)


def _by_index(accelerator: Any) -> Optimizers:
    return {index: each for index, wrapper in enumerate(accelerator._optimizers) for each in prepared.among([wrapper])}


def save_state(original: Original, accelerator: Any, *args: Any, **kwargs: Any) -> Any:
    if not (optimizers := _by_index(accelerator)):
        return original(accelerator, *args, **kwargs)
    on_each_node = accelerator.project_configuration.save_on_each_node
    writes = accelerator.is_local_main_process if on_each_node else accelerator.is_main_process

    def begin(_models: Any, _weights: Any, directory: str) -> None:  # a hook, since Accelerate may choose the folder
        begin_save(optimizers, Path(directory), writes)

    with saving_stock_files(optimizers, writes), accelerator.register_save_state_pre_hook(begin):
        directory = original(accelerator, *args, **kwargs)
    finish_save(optimizers, Path(directory), writes)
    return directory


def load_state(original: Original, accelerator: Any, input_dir: Any = None, *args: Any, **kwargs: Any) -> Any:
    if input_dir is None and accelerator.project_configuration.automatic_checkpoint_naming:
        saved = Path(accelerator.project_dir, "checkpoints").glob("checkpoint_*")
        input_dir = max(saved, key=lambda path: [*map(int, re.findall(r"\d+", path.name))], default=None)
    optimizers, directory = _by_index(accelerator), Path(input_dir or "").expanduser()
    if not optimizers or input_dir is None or not directory.is_dir():
        return original(accelerator, input_dir, *args, **kwargs)
    with (
        loading(optimizers, directory, "accelerate.accelerator"),
        stock_layout.fp32_weights(list(optimizers.values()), saving=False),
    ):
        return original(accelerator, input_dir, *args, **kwargs)
