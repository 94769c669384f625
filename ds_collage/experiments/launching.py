"""Starting ranks on this machine, for commands that were not run under a launcher."""

import os
import socket
import sys
from typing import NoReturn

import torch


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def launcher_command(ranks: int, module_and_arguments: list[str]) -> list[str]:
    gpus = torch.cuda.device_count()
    if 0 < gpus < ranks:
        raise ValueError(f"{ranks} ranks need as many GPUs, and this machine has {gpus}.")
    # The launcher refuses a count together with CUDA_VISIBLE_DEVICES, or ignores the variable; it takes a list.
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") if gpus else None
    slots = (
        ["--include", f"localhost:{','.join(visible.split(',')[:ranks])}"]
        if visible
        else ["--num_accelerators", str(ranks)]
    )
    address = ["--master_addr", "127.0.0.1", "--master_port", str(_free_port())]
    quiet_and_local = ["--log_level", "warning", "--hostfile", os.devnull]
    return [
        sys.executable,
        "-m",
        "deepspeed.launcher.runner",
        *slots,
        *address,
        *quiet_and_local,
        "--module",
        *module_and_arguments,
    ]


def become_launcher(ranks: int, module_and_arguments: list[str]) -> NoReturn:
    """Replaces this process, so that signals reach the launcher, which ends its ranks."""
    command = launcher_command(ranks, module_and_arguments)
    os.execv(command[0], command)


def become_only_rank() -> None:
    os.environ.update(RANK="0", LOCAL_RANK="0", WORLD_SIZE="1", MASTER_ADDR="127.0.0.1", MASTER_PORT=str(_free_port()))
