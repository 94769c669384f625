"""Saves and loads around the Trainer's and Accelerate's own, which write and read all of the state."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from ds_collage._errors import CheckpointError
from ds_collage._patching import replaced
from ds_collage.checkpoint import beside_stock, metadata, optimizer_files, output, state_folders, stock_files
from ds_collage.optim.state import steps_taken
from ds_collage.state import deltas, sharded_weights
from ds_collage.state.parameters import ParameterStage
from ds_collage.state.ranks import gather_from_ranks, raise_on_all_ranks
from ds_collage.state.state_folders import StateFolder


class SavingJob(NamedTuple):
    stages: dict[int, ParameterStage]  # by the number in the names of their files
    models: list[nn.Module]  # likewise
    run: str  # the same on all ranks of this job, and on no other
    rank: int
    ranks: int
    leads_its_node: bool
    writes: bool  # the files that are not sharded
    saves_shards: bool  # through torch.distributed.checkpoint, which takes all ranks

    @property
    def is_sharded(self) -> bool:
        return any(stage.is_sharded for stage in self.stages.values())


class Verified(NamedTuple):
    skipped_steps: dict[str, int]
    has_its_weights: bool  # the model's file is as it was saved, so no weight need be compared with its δ's digest


def _described(job: SavingJob) -> dict[str, Any]:
    stages = job.stages.values()
    trained = {p for each in stages for _, p in each.params() if p.requires_grad or each.optimizer.state.get(p)}
    for model in (model for stage in stages for model in stage.models):
        return metadata.describe_without_engine(model, job.models.index(model) if model in job.models else 0, trained)
    return {}


@contextmanager
def saving(job: SavingJob, directory: Path) -> Iterator[Path]:
    """Yields the folder for the block to write to. No rank waits for another, unless the state is saved in shards."""
    together: Callable[..., Any] = raise_on_all_ranks if job.saves_shards else contextlib.nullcontext
    in_place = not beside_stock.holds_a_checkpoint(directory)
    in_place = all(gather_from_ranks(in_place)) if job.saves_shards else in_place
    rank, ranks = (job.rank, job.ranks) if job.saves_shards else (0, 1)
    save = beside_stock.RanksSave(directory, rank, ranks, in_place) if job.writes or job.saves_shards else None
    with together():
        for stage in job.stages.values():
            stage.lay_out()
        if save and job.leads_its_node:
            beside_stock.finish_or_remove_staged(directory)
    try:
        with together():
            target = save.begin() if save else directory
        with together(_is_of_the_disk), contextlib.ExitStack() as stack:
            stack.enter_context(sharded_weights.fp32_weights(job.models if job.is_sharded else (), _has_low_bits))
            for stage in job.stages.values():
                # The script's own optimizer must resume without DS_COLLAGE, where shards are read into its own layout.
                if stage.stock_defaults is not None if stage.is_sharded else job.writes:
                    stack.enter_context(stage.with_state_dict(stage.for_a_file))
            yield target
        with together():
            steps = [max(map(steps_taken, each.optimizer.state.values()), default=0) for each in job.stages.values()]
            skipped = {index: stage.optimizer.skipped_steps for index, stage in job.stages.items()}
            if save:
                save.record(f"{job.run}-{steps}", skipped, {} if rank else _described(job))
    except BaseException:
        if save:
            save.abandon()
        raise
    with together():
        if save and job.leads_its_node:
            save.commit()


def _is_of_the_disk(error: Exception) -> bool:
    """torch.distributed.checkpoint raises its own failures on all ranks. The small files come after it."""
    return isinstance(error, OSError) or output.is_failed_write(error)


def _has_low_bits(param: torch.Tensor, holder: deltas.Holder) -> bool:
    return param.requires_grad or holder.stands_for_fp32 or holder.record.delta is not None


def verified(job: SavingJob, directory: Path, of_model: bool, of_optimizers: bool) -> Verified:
    """Checks, with each rank reading its own share, that all have the same save and that it is whole."""
    with raise_on_all_ranks():
        if job.leads_its_node:
            beside_stock.finish_staged(directory)
    with raise_on_all_ranks():
        record = beside_stock.any_record(directory, job.rank)
    found = gather_from_ranks(record and (record.save, record.ranks))
    # Under FSDP2 a full state dict is sent from rank 0, so the other nodes need none.
    if len(saves := {each for each in found if each or not job.is_sharded}) > 1:
        other = next(rank for rank, each in enumerate(found) if each in saves and each != found[0])
        raise CheckpointError(
            f"Ranks 0 and {other} have different saves in {directory}. Copy one of them to all nodes."
        )
    ranks = next((each[1] for each in found if each), 0)
    own = range(job.rank, ranks, job.ranks) if ranks > 1 else range(bool(record) and job.leads_its_node)
    with raise_on_all_ranks():
        intact = [beside_stock.check(directory, rank, found[0], of_model, of_optimizers) for rank in own]
    shares = gather_from_ranks((record.skipped_steps if record else {}, intact))
    return Verified(shares[0][0], {each for _, intact in shares for each in intact} == {True})


@contextmanager
def loading_weights(job: SavingJob) -> Iterator[None]:
    """Makes the loads in the block replace δ at once. Under FSDP2 they read the files in fp32."""
    trained = {param for stage in job.stages.values() for _, param in stage.params()}
    with deltas.final_loads(), contextlib.ExitStack() as stack:
        if job.is_sharded:
            stack.enter_context(
                sharded_weights.fp32_weights(job.models, lambda p, h: p in trained or _has_low_bits(p, h))
            )
            stack.enter_context(sharded_weights.DirectCopies(job.models))
        yield


def _load_to_host(load: Callable[..., Any], path: Any, *args: Any, **kwargs: Any) -> Any:
    """On the device, the saved moments would not fit beside the live ones."""
    if not args and os.path.basename(str(path)).startswith("optimizer"):
        kwargs |= {"map_location": "cpu", "mmap": True}
    return load(path, *args, **kwargs)


def _state_folder(job: SavingJob, directory: Path, index: int) -> StateFolder | None:
    with raise_on_all_ranks():
        folder = state_folders.find(directory, index)
    if any(found := gather_from_ranks(folder is not None)) and not all(found):
        raise CheckpointError(f"Rank {found.index(False)} lacks part of {directory}. Copy the checkpoint to all nodes.")
    with raise_on_all_ranks():
        return StateFolder(job.stages[index], folder, job.rank, job.ranks) if folder else None


@contextmanager
def loading_optimizers(job: SavingJob, directory: Path, saved: Verified) -> Iterator[None]:
    """Lets the block load the optimizers' files, after the model's. All ranks must enter it."""
    folders: dict[int, StateFolder] = {}
    with contextlib.ExitStack() as stack:
        for index, stage in job.stages.items():
            stage.lay_out()
            hook: Any = functools.partial(optimizer_files.fit_to_the_weights, compares=not saved.has_its_weights)
            if folder := _state_folder(job, directory, index):
                folders[index], hook = folder, folder.without_state
            stack.enter_context(stage.optimizer.register_load_state_dict_pre_hook(hook))
            if stage.is_sharded:
                with raise_on_all_ranks():
                    outline = None if job.rank else stock_files.outline_of_optimizer(directory, index)
                if outline := gather_from_ranks(outline)[0]:
                    room = functools.partial(optimizer_files.room, stage.optimizer, stage.param_names, outline)
                    stack.enter_context(stage.with_state_dict(room))
        stack.enter_context(replaced(torch, load=functools.partial(_load_to_host, torch.load)))
        yield
    for index, stage in job.stages.items():
        stage.settle()
        stage.optimizer.skipped_steps = saved.skipped_steps.get(str(index), 0)
        if folder := folders.get(index):
            folder.restore(any(gather_from_ranks(folder.changed)))
            stage.optimizer.skipped_steps = folder.skipped_steps
