"""Times a job with DS_COLLAGE and without an engine, beside the same job without the variable."""

import functools
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch

from ds_collage.entry import patches
from ds_collage.experiments.bench.results import Table
from ds_collage.experiments.bench.timing import interleaved, ratio, speeds

STOCK, MODES = "stock AdamW", ("exact", "compact8")
# The model's dtype, its number of tensors, and the elements of each.
MODELS = ((torch.bfloat16, 40, 1 << 20), (torch.float32, 40, 1 << 20), (torch.bfloat16, 20_000, 256))


class _PreparedJob:
    def __init__(self, name: str, dtype: torch.dtype, count: int, size: int, folder: Path) -> None:
        from accelerate import Accelerator

        self._variable, self.folder = {"DS_COLLAGE": "" if name == STOCK else name}, folder / name
        with mock.patch.dict(os.environ, self._variable):
            self._accelerator: Any = Accelerator()
            patches.install_on_import()
            tensors = (torch.randn(size, device=self._accelerator.device).to(dtype) for _ in range(count))
            model = torch.nn.ParameterList(map(torch.nn.Parameter, tensors))
            self._model, self._optimizer = self._accelerator.prepare(
                model, torch.optim.AdamW(model.parameters(), fused=True)
            )
        self._params = list(model.parameters())
        self.backward()
        self.run("step")

    def backward(self) -> None:
        for param in self._params:
            param.grad = param.detach().clone()

    def run(self, action: str) -> None:
        with mock.patch.dict(os.environ, self._variable):
            if action == "step":
                self._accelerator.clip_grad_norm_(self._params, 1.0)
                self._optimizer.step()
            elif action == "state_dict":
                self._optimizer.state_dict()
            else:
                getattr(self._accelerator, action)(self.folder)

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        os.sync()  # so that no contender pays for another's writes


def measure(rounds: int) -> Iterator[Table]:
    """Yields the timings of a clipped step, and of saves and loads in a folder under TMPDIR."""
    for dtype, count, size in MODELS:
        with tempfile.TemporaryDirectory() as folder:
            jobs = {name: _PreparedJob(name, dtype, count, size, Path(folder)) for name in (STOCK, *MODES)}
            for action, before in {
                "step": "backward",
                "save_state": "clear",
                "load_state": "",
                "state_dict": "",
            }.items():
                calls = {name: functools.partial(job.run, action) for name, job in jobs.items()}
                timings = interleaved(calls, rounds, functools.partial(_prepare, jobs, before))
                model = f"{count:,} {str(dtype).removeprefix('torch.')} tensors of {size:,}"
                table = Table(f"Without an engine: {action} of {model}", timings)
                if action.endswith("_state"):
                    saved = {name: sum(path.stat().st_size for path in jobs[name].folder.iterdir()) for name in jobs}
                    for mode in MODES:
                        per_byte = ratio(timings[mode], timings[STOCK]) * saved[STOCK] / saved[mode]
                        table.ratios[f"{mode}: time for a byte against {STOCK}"] = per_byte
                else:
                    table.ratios |= speeds(timings, MODES, [STOCK])
                yield table


def _prepare(jobs: dict[str, _PreparedJob], method: str, name: str) -> None:
    if method:
        getattr(jobs[name], method)()
