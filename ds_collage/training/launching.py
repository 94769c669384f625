"""Starting ranks on this machine, for commands that were not run under a launcher."""

import gc
import multiprocessing.connection
import os
import socket
import sys
from collections.abc import Callable
from typing import NoReturn

import psutil
import torch
from deepspeed.launcher.runner import encode_world_info

_CPU_RANK_BYTES = 350_000_000  # once it has imported torch and DeepSpeed


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def launcher_command(ranks: int, module_and_arguments: list[str]) -> list[str]:
    gpus = torch.cuda.device_count()
    if 0 < gpus < ranks:
        raise ValueError(f"{ranks} ranks need as many GPUs, and this machine has {gpus}.")
    if not gpus and ranks * _CPU_RANK_BYTES > psutil.virtual_memory().total:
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


def fork_cpu_ranks(ranks: int, run: Callable[[], None]) -> int:
    """Runs the function on so many ranks, and returns the exit status of the first that fails, or 0.

    Unlike a launcher's ranks they share this process's imports, which take longer than a small model's steps.
    """
    become_only_rank()
    gc.freeze()  # or each rank's collector would copy every page of the imports

    def as_rank(rank: int) -> None:
        os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(ranks), LOCAL_SIZE=str(ranks))
        run()

    running = [multiprocessing.get_context("fork").Process(target=as_rank, args=(rank,)) for rank in range(ranks)]
    for process in running:
        process.start()
    status = 0
    while running and not status:
        ready = multiprocessing.connection.wait([process.sentinel for process in running])
        for process in [process for process in running if process.sentinel in ready]:
            process.join()
            running.remove(process)
            status = status or process.exitcode or 0
    for process in running:  # they would wait for the failed one in a collective
        process.kill()
    return status
