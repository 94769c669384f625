"""An engine with a stock optimizer, in a folder that holds one of our checkpoints."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from deepspeed import comm

from ds_collage.checkpoint import checksums, experts, files, names, saved_ranks, verify
from ds_collage.optim.saved_state import CheckpointError
from ds_collage.zero.engine import Engine, Stock
from ds_collage.zero.releases import engines
from ds_collage.zero.saved import loading, rank_files
from ds_collage.zero.saved.agreement import on_all_ranks_or_none


def _files_to_check(engine: Engine, folder: Path, model_only: bool) -> Iterator[Path]:
    if files.is_universal(folder):
        numbered = any(map(experts.is_expert, engine.param_names.values()))
        if numbered and any(comm.get_world_size(group) > 1 for group in engine.expert_parallel_group.values()):
            raise CheckpointError(f"From {folder}, stock DeepSpeed would give every rank the first experts.")
        yield from verify.saved_files(folder)[comm.get_rank() :: comm.get_world_size()]
        return
    model_rank, rank = engines.model_rank_in_file_names(engine), comm.get_rank(engine.seq_data_parallel_group)
    stage3 = engine.zero_optimization_stage() == 3
    own = [saved_ranks.model_file(folder, model_rank, rank, stage3)]
    own += [names.shard_file(folder, model_rank, rank)] if stage3 or not model_only else []
    yield from filter(Path.exists, [*own, *(path for path, _ in rank_files.of(engine, folder))])


def load_checkpoint(stock: Stock, engine: Engine, *args: Any, **kwargs: Any) -> Any:
    call = loading.arguments(stock, engine, *args, **kwargs)
    if not (folder := loading.agreed_folder(Path(call["load_dir"]), call["tag"], engine.load_universal_checkpoint())):
        return stock(engine, **call)
    with on_all_ranks_or_none():
        if (folder / checksums.FOLDER).is_dir():
            for path in _files_to_check(engine, folder, call["load_module_only"]):
                checksums.check(folder, path)
    return stock(engine, **{**call, "load_dir": str(folder.parent), "tag": folder.name})


def forget_checksums(folder: Path) -> None:
    """Before its files are overwritten in place, which would then count as damage."""
    shutil.rmtree(folder / checksums.FOLDER, ignore_errors=True)
    (folder / files.MANIFEST).unlink(missing_ok=True)


def save_checkpoint(stock: Stock, engine: Engine, *args: Any, **kwargs: Any) -> Any:
    call = loading.arguments(stock, engine, *args, **kwargs)
    forget_checksums(
        Path(call["save_dir"], f"global_step{engine.global_steps}" if call["tag"] is None else str(call["tag"]))
    )
    return stock(engine, **call)
