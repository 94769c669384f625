"""Starting ranks on this machine, for commands that were not run under a launcher."""

import os
import socket
import sys
from typing import NoReturn

import psutil
import torch
from deepspeed.launcher.runner import encode_world_info

CPU_RANK_BYTES = 470_000_000  # the measured size of a rank that trains gpt-tiny


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def launcher_command(ranks: int, module_and_arguments: list[str]) -> list[str]:
    gpus = torch.cuda.device_count()
    if 0 < gpus < ranks:
        raise ValueError(f"{ranks} ranks need as many GPUs, and this machine has {gpus}.")
    if not gpus and ranks * CPU_RANK_BYTES > psutil.virtual_memory().total:
        raise ValueError(f"{ranks} CPU ranks need more memory than this machine has, before they hold any model.")
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") if gpus else None
    devices = visible.split(",")[:ranks] if visible else list(range(ranks))
    # The launcher's per-node half. The `deepspeed` command in front of it would not pass on a SIGTERM.
    launch = [sys.executable, "-u", "-m", "deepspeed.launcher.launch", "--log_level=warning"]
    place = [f"--world_info={encode_world_info({'localhost': devices})}", f"--master_port={free_port()}"]
    return [*launch, *place, "--master_addr=127.0.0.1", "--module", *module_and_arguments]


def become_launcher(ranks: int, module_and_arguments: list[str]) -> NoReturn:
    """Replaces this process, so that signals reach the launcher, which ends its ranks."""
    command = launcher_command(ranks, module_and_arguments)
    os.execv(command[0], command)


def become_only_rank() -> None:
    os.environ.update(RANK="0", LOCAL_RANK="0", WORLD_SIZE="1", MASTER_ADDR="127.0.0.1", MASTER_PORT=str(free_port()))
