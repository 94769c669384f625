"""DeepSpeed ranks in real processes. Cases share them, since starting one takes seconds."""

import copy
import gc
import io
import multiprocessing
import os
import time
import traceback
from multiprocessing.connection import wait

import pytest
import torch
from deepspeed.accelerator import get_accelerator
from deepspeed.module_inject.layers import set_autotp_mode
from deepspeed.utils import groups

from ds_collage.training import runtime
from ds_collage.training.launching import free_port
from support.second_device import installing

TIMEOUT = 120
START_TIMEOUT = 300
# After one rank has failed, how long the others get before they count as stuck in a collective.
GRACE = 5
_SLOW_IMPORTS = [
    "ds_collage.training.loop",
    "deepspeed.runtime.zero.muon.original_muon",
    "pytest",
    "transformers.trainer",
]


def _share_process_groups():
    """Engines get the same group for the same ranks. DeepSpeed never frees one, and its threads slow later cases."""
    create, made = torch.distributed.new_group, {}

    def new_group(ranks=None, **options):
        if (key := repr((ranks and list(ranks), options))) not in made:
            made[key] = create(ranks, **options)
        return made[key]

    torch.distributed.new_group = new_group


def _send_through_the_host():
    """A pipeline's ranks can then share a GPU: gloo's collectives take its tensors, but not send and recv."""
    send, receive = torch.distributed.send, torch.distributed.recv

    def recv(tensor, *args, **kwargs):
        sender = receive(on_host := torch.empty_like(tensor, device="cpu"), *args, **kwargs)
        tensor.detach().copy_(on_host)
        return sender

    torch.distributed.send = lambda tensor, *args, **kwargs: send(tensor.detach().cpu(), *args, **kwargs)
    torch.distributed.recv = recv


def _serve(connection, rank, size, port, second_device):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(size), LOCAL_SIZE=str(size))
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), CROSS_RANK="0", CROSS_SIZE="1")
    if second_device:
        installing.install()
    if share_gpu := 0 < torch.cuda.device_count() < size:
        _send_through_the_host()
    runtime.join_ranks(share_gpu)
    torch.set_num_threads(1)
    _share_process_groups()
    if not torch.cuda.is_available():
        get_accelerator().is_fp16_supported = lambda: True  # torch computes in fp16 on any CPU, if slowly
    pristine = {name: copy.copy(value) for name, value in vars(groups).items() if name.isupper() or name == "mpu"}
    gc.freeze()  # DeepSpeed collects garbage often, and would walk all of torch each time
    while case := connection.recv():
        function, args, kwargs = case
        try:
            result = io.BytesIO()
            torch.save(function(*args, **kwargs), result)
            connection.send((True, result.getvalue()))
        except BaseException:
            connection.send((False, traceback.format_exc()))
        # DeepSpeed remembers the last engine's parallel layout in module variables.
        vars(groups).update({name: copy.copy(value) for name, value in pristine.items()})
        set_autotp_mode(training=False)
        torch.set_num_threads(1)  # Accelerate changes it
        gc.collect()
        gc.freeze()  # DeepSpeed's hooks keep engines alive, which every later collection would walk
    torch.distributed.destroy_process_group()


class Ranks:
    def __init__(self, size, second_device=False):
        # Forked from a server that has done the slow imports and nothing else. CUDA would not survive that.
        context, port = multiprocessing.get_context("spawn" if torch.cuda.is_available() else "forkserver"), free_port()
        context.set_forkserver_preload(_SLOW_IMPORTS)
        self.connections, self.processes = [], []
        for rank in range(size):
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs, rank, size, port, second_device), daemon=True)
            process.start()
            theirs.close()
            self.connections.append(ours)
            self.processes.append(process)
        self.alive = True
        self.run(os.getpid, timeout=START_TIMEOUT)

    def submit(self, function, *args, **kwargs):
        for connection in self.connections:
            connection.send((function, args, kwargs))

    def run(self, function, *args, timeout=TIMEOUT, **kwargs):
        """What `function` returns on each rank."""
        self.submit(function, *args, **kwargs)
        replies, deadline = {}, time.monotonic() + timeout
        while waiting := [connection for connection in self.connections if connection not in replies]:
            if not (ready := wait(waiting, max(0, deadline - time.monotonic()))):
                break
            for connection in ready:
                try:
                    replies[connection] = connection.recv()
                except (EOFError, OSError):
                    replies[connection] = False, "The process died."
                if not replies[connection][0]:
                    deadline = min(deadline, time.monotonic() + GRACE)
        failures = [reply for succeeded, reply in replies.values() if not succeeded]
        if waiting or failures:
            self.kill()
            pytest.fail(failures[0] if failures else f"No answer within {timeout} s.", pytrace=False)
        return [torch.load(io.BytesIO(replies[connection][1]), weights_only=False) for connection in self.connections]

    def survives(self, function, *args):
        """For a function that may kill its ranks. Either way they are gone afterwards."""
        self.submit(function, *args)
        try:
            assert self.connections[0].poll(TIMEOUT)
            succeeded, reply = self.connections[0].recv()
            assert succeeded, reply
        except (EOFError, OSError):
            return False
        finally:
            self.kill()
        return True

    def kill(self):
        self.alive = False
        for process in self.processes:
            process.kill()
        for process in self.processes:
            process.join()
