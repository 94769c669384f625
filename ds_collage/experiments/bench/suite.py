"""Runs the benchmarks, and takes the ratios between their contenders."""

import platform
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from deepspeed.accelerator import get_accelerator

from ds_collage.experiments.bench import checkpoints, kernel, step
from ds_collage.experiments.bench.timing import Timings, ratio
from ds_collage.storage.table import COMPACT_MODES


@dataclass
class Ratio:
    """A measured ratio. Only the JSON shows the bounds, for scripts that watch `met`."""

    measure: str
    value: float
    at_least: float | None = None
    at_most: float | None = None
    met: bool = field(init=False)

    def __post_init__(self) -> None:
        self.met = self.value >= (self.at_least or 0) and (self.at_most is None or self.value <= self.at_most)


@dataclass
class Results:
    machine: dict[str, Any]
    milliseconds: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)
    ratios: list[Ratio] = field(default_factory=list)
    tokens_per_second: dict[str, dict[str, float]] = field(default_factory=dict)

    def add(self, title: str, timings: Timings) -> None:
        self.milliseconds[title] = {
            name: {"median": statistics.median(times), "least": min(times), "most": max(times)}
            for name, times in timings.items()
        }


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    return next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine())


def _speeds(timings: Timings, mode: str, peers: dict[str, float | None], subject: str = "") -> Iterator[Ratio]:
    """Yields the speed against each of the peers that ran, with its bound."""
    for peer, least in peers.items():
        if peer in timings:
            measure = f"{subject or f'{mode}: speed'} against {peer.removeprefix(f'{mode}, ')}"
            yield Ratio(measure, ratio(timings[peer], timings[mode]), least)


def _kernel_ratios(timings: Timings) -> Iterator[Ratio]:
    for mode, least in (("light", 1.7), ("plus", 1.4)):
        yield from _speeds(timings, mode, {kernel.MASTER: least, kernel.OPTIMI: 8, kernel.streamed(mode): 0.85})
        if f"{mode}, avx2" in timings:
            yield Ratio(f"{mode}: speed of avx2 against avx512", ratio(timings[mode], timings[f"{mode}, avx2"]), 0.7)
    yield from _speeds(timings, "exact", {kernel.MASTER: None, kernel.streamed("exact"): None, "plus": 0.9})
    for mode in COMPACT_MODES:
        yield from _speeds(timings, mode, dict.fromkeys(["exact", kernel.MASTER, kernel.BNB]))
    yield Ratio("plus: time of idle rows against busy ones", ratio(timings[kernel.IDLE], timings["plus"]), at_most=1.1)


def _step_ratios(title: str, ranks: int, measured: dict[str, Any]) -> Iterator[Ratio]:
    timings = measured["step"]
    peers: dict[str, float | None] = {step.STOCK: 4, step.FLAGS: 2} if ranks == 1 else {step.STOCK: 1.5}
    yield from _speeds(timings, "plus", peers, f"{title}: speed")
    for mode in ("exact", "compact7"):
        yield from _speeds(timings, mode, {step.STOCK: None}, f"{title}: speed of {mode}")
    if measured["extra_peak_share"] is not None:
        yield Ratio(f"{title}: extra peak memory over model state", measured["extra_peak_share"], at_most=0.01)


def run(parts: list[str], size: int, model: str, rank_counts: list[int], rounds: int, peers: bool) -> Results:
    device = torch.device(get_accelerator().device_name())
    name = torch.cuda.get_device_name() if device.type == "cuda" else _processor()
    machine = {"device": device.type, "name": name, "threads": torch.get_num_threads(), "torch": str(torch.__version__)}
    results = Results({**machine, "kernel": kernel.compiled(device).name})
    if "kernel" in parts:
        timings = kernel.one_large_tensor(size, device, rounds, peers)
        results.add(f"One tensor of {size:,} parameters", timings)
        results.ratios += _kernel_ratios(timings)
    if "others" in parts:
        timings = kernel.other_kernels(size, device, rounds)
        results.add(f"Other kernels, on {size:,} parameters", timings)
        results.ratios.append(Ratio("plus: time of fp16 against bf16", ratio(timings[kernel.FP16], timings["plus"])))
    if "cache" in parts and device.type == "cpu":
        title = f"In cache, on one thread: {kernel.CACHED_REPEATS} times {kernel.CACHED_SIZE:,} parameters"
        results.add(title, timings := kernel.in_cache(3 * rounds))
        for mode in ("plus", *COMPACT_MODES):
            results.ratios.append(Ratio(f"{mode}: time in cache against exact", ratio(timings[mode], timings["exact"])))
    if "small" in parts:
        timings = kernel.small_tensors(device, 3 * rounds)
        results.add("1,000 tensors of 256 to 4,096 parameters", timings)
        speed = ratio(timings[kernel.TORCH_BF16], timings["plus"])
        results.ratios.append(Ratio("small tensors: speed against torch fused AdamW", speed, 1))
    if "scaling" in parts:
        timings = kernel.ten_times_larger(max(1, size // 4), device, rounds)
        results.add(f"plus on {size // 4:,} parameters, and on ten times as many", timings)
        growth = ratio(timings["10×"], timings["1×"])
        results.ratios.append(Ratio("time of ten times the parameters", growth, at_most=11))
    get_accelerator().empty_cache()
    if not {"step", "training", "checkpoint", "muon", "tensors"} & set(parts):
        return results
    for ranks in rank_counts:
        for stage, measured in step.measure(parts, model, ranks, rounds, peers).items():
            title = f"stage {stage}, {ranks} {'ranks' if ranks > 1 else 'rank'}"
            if "step" in measured:
                results.add(f"engine.step() of {model}, {title}", measured["step"])
                results.ratios += _step_ratios(title, ranks, measured)
            if "tensors" in measured:
                results.add(subject := f"engine.step() of {step.MANY_TENSORS:,} tensors, {title}", measured["tensors"])
                results.ratios += _speeds(measured["tensors"], "compact7", {step.STOCK: None}, f"{subject}: speed")
            if "training" in measured:
                results.tokens_per_second[f"Training {model}, {title}"] = {
                    name: 1e3 * ranks * step.TOKENS / statistics.median(times)
                    for name, times in measured["training"].items()
                }
            for method, timings in measured.get("muon", {}).items():
                results.add(subject := f"Backward and step of {model} with Muon, {method} iteration, {title}", timings)
                for mode in ("exact", "compact7"):
                    results.ratios += _speeds(timings, mode, {step.STOCK_MUON: 1}, f"{subject}: speed of {mode}")
            for count, actions in measured.get("checkpoint", {}).items():
                for action, timings in actions.items():
                    results.add(subject := f"A {action} of {int(count):,} tensors, {title}", timings)
                    for peer in sorted(timings.keys() - {checkpoints.OURS}):
                        slower = ratio(timings[checkpoints.OURS], timings[peer])
                        results.ratios.append(Ratio(f"{subject}: time against {peer}", slower, at_most=1.3))
    return results
