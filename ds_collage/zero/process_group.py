"""Starting DeepSpeed's process group for our own commands."""

import importlib

import deepspeed

from ds_collage.zero.patching import replaced


def initialize() -> None:
    """Without the shared-memory op of CPU ranks, which only inference needs.

    It takes a minute to compile, fails to link under a path with a space, and leaves 66 MB in /dev/shm for each rank
    of each job.
    """
    with replaced(importlib.import_module("deepspeed.comm.torch"), build_shm_op=lambda: None):
        deepspeed.init_distributed()
