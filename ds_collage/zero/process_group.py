"""Starting DeepSpeed's process group without leaving anything behind."""

import os
from pathlib import Path

import deepspeed
import torch


def initialize() -> None:
    deepspeed.init_distributed()
    # CPU ranks each make a 66 MB file in /dev/shm, named after the port, and never remove it. Once all ranks have
    # mapped it, it needs no name.
    torch.distributed.barrier()
    job = f"{os.getuid()}_{os.environ['MASTER_ADDR']}_{os.environ['MASTER_PORT']}"
    Path(f"/dev/shm/deepspeed_allreduce_buffer_{job}_{torch.distributed.get_rank()}").unlink(missing_ok=True)
