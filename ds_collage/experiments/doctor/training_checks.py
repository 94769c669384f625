"""Checks short runs under ZeRO against stock AdamW and fp64. They run as a job of their own, under the launcher."""

import functools
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import psutil
import torch
from deepspeed import DeepSpeedEngine
from deepspeed.accelerator import get_accelerator
from deepspeed.utils import safe_get_full_fp32_param, safe_get_full_grad
from torch import Tensor

from ds_collage.experiments.doctor import Finding, race_checks, small_job, verdict
from ds_collage.training import launching, runtime
from ds_collage.training.memory_use import live_tensor_bytes

STEPS, TIME_LIMIT = 8, 900
_LAYOUTS = [(1, False, "exact"), (2, False, "exact"), (3, False, "exact"), (2, True, "exact"), (3, True, "exact")]
_LAYOUTS += [(2, False, "compact8")]
_MUON_STAGES = (0, 3)
_BYTES = {"exact": 12, "compact8": 8}
_RACES = [(2, False), (3, False), (2, True), (3, True)]


def on_ranks(chosen: list[str], share_gpu: bool = False) -> Iterator[Finding]:
    """Runs "training", "races" or both on up to two devices, or with `share_gpu` on two ranks that share one."""
    ranks = 2 if share_gpu else min(2, torch.cuda.device_count() or psutil.cpu_count() or 1)
    where = ", shared GPU" if share_gpu else ""
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "log"), "w+", errors="replace") as log:
        command = launching.launcher_command(ranks, [__name__, json.dumps([folder, chosen, share_gpu])], share_gpu)
        job = subprocess.Popen(command, stdout=log, stderr=log)
        try:
            ending = f"ended with status {job.wait(TIME_LIMIT)}"
        except subprocess.TimeoutExpired:
            ending = f"did not end within {TIME_LIMIT} s"
        finally:
            job.terminate()  # the launcher ends its ranks
            job.wait()
        report = Path(folder, "findings")
        lines = report.read_text().splitlines() if report.exists() else []
        yield from (Finding(subject + where, *rest) for subject, *rest in map(json.loads, lines))
        if len(lines) < len(_checks(chosen, Path(folder))):
            log.seek(0)
            output = "".join(log.readlines()[-40:])
            yield verdict(f"training{where}", False, f"the job on {ranks} ranks {ending}:\n{output}")


def _backward(engine: DeepSpeedEngine, samples: int = 4) -> None:
    engine.backward(engine(small_job.batch(engine, engine.global_steps, samples)))


def _train(engine: DeepSpeedEngine, steps: int) -> list[float]:
    """Trains, and returns the gradient norms."""
    norms = []
    for _ in range(steps):
        _backward(engine)
        engine.step()
        norms.append(float(engine.get_global_grad_norm()))
    return norms


def _due_bytes(stage: int, offload: bool, mode: str) -> float:
    """Returns the expected bytes per parameter on one rank, on the device and the host together."""
    replicated = 2 if stage < 3 else 0  # the weights
    host_copy = 2 if offload and get_accelerator().device_name() != "cpu" else 0
    return replicated + (_BYTES[mode] - replicated + host_copy) / torch.distributed.get_world_size()


def _check(stage: int, offload: bool, mode: str, folder: Path) -> Finding:
    with small_job.engine(stage, offload, None) as engine:
        start, stock_norms, stock = small_job.weights(engine), _train(engine, STEPS), small_job.weights(engine)
    del engine
    before = live_tensor_bytes()
    with small_job.engine(stage, offload, mode) as engine:
        norms = _train(engine, STEPS // 2)
        engine.save_checkpoint(folder)
        _backward(engine)
        used = (live_tensor_bytes() - before) / small_job.PARAMETERS
        engine.step()
        _train(engine, STEPS // 2 - 1)
        ours = small_job.weights(engine)
    with small_job.engine(stage, offload, mode, seed=1) as engine:
        engine.load_checkpoint(folder)
        _train(engine, STEPS // 2)
        resumed = torch.equal(small_job.weights(engine), ours)

    error, due = float((ours - stock).norm() / (stock - start).norm()), _due_bytes(stage, offload, mode)
    norm_error = abs(norms[0] / stock_norms[0] - 1)
    passed = error < 0.05 and norm_error < 1e-3 and abs(used / due - 1) < 0.08 and resumed
    text = (
        f"weights within {error:.1e} of stock AdamW's, norm within {norm_error:.1e}; {used:.2f} bytes per parameter "
        f"where {due:g} are due, on each of {torch.distributed.get_world_size()} ranks; "
        f"{'resumes bit for bit' if resumed else 'a resumed run differs'}"
    )
    subject = small_job.name(stage, offload)
    return verdict(subject if mode == "exact" else f"{subject}, {mode}", passed, text)


def _muon_in_fp64(momentum: Tensor, grad: Tensor) -> Tensor:
    """Returns a square matrix's update, through its singular values."""
    momentum.lerp_(grad, 0.05)
    left, values, right = torch.linalg.svd(grad.lerp(momentum, 0.95))
    values = values / values.norm()
    for _ in range(5):
        values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
    return left * values @ right


def _check_muon(stage: int) -> Finding:
    """Compares the first matrices with fp64, on gradients of full rank, whose directions rounding does not decide."""
    with small_job.engine(stage, False, "exact", kind="CollageMuon") as engine:
        params = [layer.weight for layer in engine.module.layers[:4]]
        start = torch.stack([safe_get_full_fp32_param(param).cpu().double() for param in params])
        expected, momenta = start.clone(), torch.zeros_like(start)
        for _ in range(STEPS // 2):
            _backward(engine, samples=4 * small_job.WIDTH)
            for param, weight, momentum in zip(params, expected, momenta, strict=True):
                weight.mul_(1 - 1e-5).sub_(1e-4 * _muon_in_fp64(momentum, safe_get_full_grad(param).cpu().double()))
            engine.step()
        ours = torch.stack([safe_get_full_fp32_param(param).cpu() for param in params])
    error = float((ours - expected).norm() / (expected - start).norm())
    return verdict(f"ZeRO-{stage}, Muon", error < 0.1, f"matrices within {error:.1e} of their movement in fp64")


def _checks(chosen: list[str], folder: Path) -> list[Callable[[], Finding]]:
    checks: list[Callable[[], Finding]] = []
    if "training" in chosen:
        checks += [functools.partial(_check, *layout, folder / str(index)) for index, layout in enumerate(_LAYOUTS)]
        checks += [functools.partial(_check_muon, stage) for stage in _MUON_STAGES]
    if "races" in chosen:
        checks += [functools.partial(race_checks.check, *layout) for layout in _RACES]
    return checks


def _main(folder: str, chosen: list[str], share_gpu: bool) -> None:
    runtime.join_ranks(share_gpu)
    for check in _checks(chosen, Path(folder)):
        findings: list[Any] = [None] * torch.distributed.get_world_size()
        torch.distributed.all_gather_object(findings, check())
        if torch.distributed.get_rank() == 0:
            with open(Path(folder, "findings"), "a") as report:
                print(json.dumps(min(findings, key=lambda finding: finding.healthy)), file=report)
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    _main(*json.loads(sys.argv[-1]))
