"""Measures what ds-collage is for: the step's time beside fp32 master weights, and a job's peak beside its plan."""

import functools
import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ds_collage import _messages
from ds_collage.experiments.bench import peers
from ds_collage.experiments.bench.kernel import parameter
from ds_collage.experiments.bench.timing import interleaved, ratio
from ds_collage.experiments.doctor import Finding, verdict
from ds_collage.memory import plan
from ds_collage.op_builder import stock
from ds_collage.optim import kernels
from ds_collage.optim.adamw import CollageAdamW

_MODES = ("exact", "compact8")
_TIME_LIMIT = 600
# The plan's fixed allowance for the runtime may be used up, and this much more.
_MOST_OVER_PLAN = 1.1


@contextmanager
def fused_adam_building(device: torch.device) -> Iterator[None]:
    """Compiles DeepSpeed's FusedAdam beside the other checks, since that takes about a minute."""
    if device.type != "cuda":
        yield
        return
    with subprocess.Popen(stock.build_command(stock.FUSED_ADAM), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
        yield


def speed(device: torch.device) -> Iterator[Finding]:
    """Reports the speed. That is never a failure, since the machine may be busy."""
    if kernels.select(device) is kernels.REFERENCE:
        return
    peer, make = "torch's fused AdamW", functools.partial(torch.optim.AdamW, fused=True)
    if device.type == "cuda" and not stock.load(stock.FUSED_ADAM):
        from deepspeed.ops.adam import FusedAdam

        peer, make = "FusedAdam", FusedAdam
    size = 1 << (24 if device.type == "cpu" else 27)
    steps = {mode: CollageAdamW([parameter(size, device)], mode=mode).step for mode in _MODES}
    timings = interleaved({**steps, peer: peers.with_masters(make, [parameter(size, device)])}, 9)
    times = {name: f"{statistics.median(rounds):.2f} ms" for name, rounds in timings.items()}
    ours = ", ".join(f"{mode} {times[mode]} ({ratio(timings[peer], timings[mode]):.1f}×)" for mode in _MODES)
    yield Finding(f"{device} speed", f"{size / 1e6:.0f}M parameters: {peer} on fp32 masters {times[peer]}, {ours}")


def peak(device: torch.device) -> Iterator[Finding]:
    """Runs one trial of `ds-collage probe`, which trains in a fresh process and plans the same job."""
    on_gpu = device.type == "cuda"
    model, tokens, own = ("gpt-125m", 2048, "--micro-batch 2") if on_gpu else ("gpt-46m", 64, "--gpu-memory 2GB")
    flags = f"--model {model} --mode compact8 --gpus 1 --zero 2 --min {tokens} --max {tokens} --step {tokens} {own}"
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "ds_collage", "probe", *flags.split(), "--json", "--out", folder]
        probe = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=_TIME_LIMIT)
    if probe.returncode:
        yield verdict("peak memory", False, f"ds-collage probe {flags}: {probe.stderr.strip()[-1000:]}")
        return
    (trial,) = json.loads(probe.stdout)["trials"]
    measured, planned = trial["peak_bytes"] or 0, trial["planned_bytes"]
    passed = trial["outcome"] == "fits" and measured <= _MOST_OVER_PLAN * (planned + on_gpu * plan.RUNTIME_BYTES)
    sizes = f"{_messages.gib(measured)} GiB measured, {_messages.gib(planned)} planned"
    yield verdict("peak memory", passed, f"{model} in compact8, {trial['outcome']}: {sizes}")
