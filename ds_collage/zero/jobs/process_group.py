"""DeepSpeed's process groups: starting them for our own commands, and their time-out."""

import importlib
import os
from datetime import timedelta
from typing import Any

import deepspeed
import psutil
import torch
from deepspeed.accelerator import get_accelerator
from deepspeed.constants import default_pg_timeout
from torch.distributed import ProcessGroup, distributed_c10d

from ds_collage.zero.engine import Engine
from ds_collage.zero.hooks import table
from ds_collage.zero.hooks.patching import replaced

_DEFAULT_TIMEOUTS = timedelta(minutes=10), timedelta(minutes=30)  # of NCCL and DeepSpeed; of gloo and the Trainer


def initialize() -> None:
    """Without the shared-memory op of CPU ranks, which only inference needs.

    It takes a minute to compile, fails to link under a path with a space, and leaves 66 MB in /dev/shm for each rank
    of each job.
    """
    with replaced(importlib.import_module("deepspeed.comm.torch"), build_shm_op=lambda: None):
        deepspeed.init_distributed()
    table.install(table.ON_FIRST_USE)  # stock AdamW runs in our commands too, and needs gathering.py as much


def join_ranks() -> None:
    if get_accelerator().device_name() != "cpu":
        get_accelerator().set_device(int(os.environ["LOCAL_RANK"]))
    if "OMP_NUM_THREADS" not in os.environ:  # or each rank on a node would start a thread for every core
        cores = min(psutil.cpu_count(logical=False) or 1, torch.get_num_threads())
        torch.set_num_threads(max(1, cores // int(os.environ.get("LOCAL_SIZE", 1))))
    initialize()


def apply_timeout(engine: Engine) -> None:
    """Gives the groups that train DEEPSPEED_TIMEOUT, which DeepSpeed gives to the world's group only.

    A job that has chosen a time-out for the world's group itself, as with the Trainer's ddp_timeout, gets that one.
    """
    if "DEEPSPEED_TIMEOUT" not in os.environ:
        return
    world: Any = torch.distributed.group.WORLD
    timeout = world._get_backend(world._device_types[0]).options._timeout
    if timeout in _DEFAULT_TIMEOUTS:
        timeout = default_pg_timeout
    groups = [engine.data_parallel_group, engine.seq_data_parallel_group, getattr(engine, "seq_parallel_group", None)]
    groups += [*engine.expert_parallel_group.values(), *engine.expert_data_parallel_group.values()]
    groups += [shard.process_group for shard in engine.optimizer.shards]
    for kind in ("model", "pipe", "slice"):
        groups.append(getattr(engine.mpu, f"get_{kind}_parallel_group", lambda: None)())
    for group in set(groups):
        if isinstance(group, ProcessGroup):
            distributed_c10d._set_pg_timeout(timeout, group)
