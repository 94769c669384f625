"""Starts ranks on this machine, for commands that were not run under a launcher."""

import contextlib
import gc
import os
import secrets
import socket
import sys
from collections.abc import Callable
from typing import Any

import psutil
import torch
from deepspeed.launcher.runner import encode_world_info

_CPU_RANK_BYTES = 350_000_000  # once it has imported torch and DeepSpeed


def free_port() -> int:
    """Returns a port below the ephemeral range, which no other connection takes before the ranks have started."""
    for _ in range(1000):
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port := 20000 + secrets.randbelow(9000)))
            return port
    raise OSError("No port between 20000 and 29000 can be opened for the ranks.")


def launcher_command(ranks: int, module_and_arguments: list[str], share_gpu: bool = False) -> list[str]:
    """Returns the command that starts the ranks. With `share_gpu`, each must pass that to `runtime.join_ranks` too."""
    gpus = torch.cuda.device_count()
    if 0 < gpus < ranks and not share_gpu:
        raise ValueError(f"{ranks} ranks need as many GPUs, and this machine has {gpus}.")
    if not gpus and ranks * _CPU_RANK_BYTES > psutil.virtual_memory().total:
        raise ValueError(f"{ranks} CPU ranks need more memory than this machine has, before they hold any model.")
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") if gpus else None
    devices: list[Any] = visible.split(",")[:ranks] if visible else list(range(ranks))
    if share_gpu:  # the launcher starts a rank for each entry, and CUDA reads them up to the first that is no device
        devices = [devices[0], *[-1] * (ranks - 1)]
    # The launcher's per-node half. The `deepspeed` command in front of it would not pass on a SIGTERM.
    launch = [sys.executable, "-u", "-m", "deepspeed.launcher.launch", "--log_level=warning"]
    place = [f"--world_info={encode_world_info({'localhost': devices})}", f"--master_port={free_port()}"]
    return [*launch, *place, "--master_addr=127.0.0.1", "--module", *module_and_arguments]


def one_rank_variables() -> dict[str, str]:
    """Returns the environment variables that a launcher would set for a job of one rank."""
    return dict(RANK="0", LOCAL_RANK="0", WORLD_SIZE="1", MASTER_ADDR="127.0.0.1", MASTER_PORT=str(free_port()))


def become_only_rank() -> None:
    os.environ.update(one_rank_variables())


def fork_cpu_ranks(ranks: int, run: Callable[[], None]) -> None:
    """Runs the function on this many ranks. If one fails, ends the others and exits with its status.

    Unlike a launcher's ranks they share this process's imports, which take longer than a small model's steps.
    """
    become_only_rank()
    gc.freeze()  # or each rank's collector would copy every page of the imports

    def as_rank(rank: int) -> None:
        os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(ranks), LOCAL_SIZE=str(ranks))
        run()

    try:
        torch.multiprocessing.start_processes(as_rank, nprocs=ranks, start_method="fork")
    except torch.multiprocessing.ProcessExitedException as error:
        sys.exit(error.exit_code)
