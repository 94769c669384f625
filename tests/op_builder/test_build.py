"""Building the kernel: a cache that survives kills and races, and a way on without a compiler."""

import errno
import fcntl
import os
import re
import shutil
import sys
import time
from pathlib import Path

import pytest
import torch
from deepspeed.ops import op_builder
from deepspeed.ops.op_builder.builder import OpBuilder

from ds_collage.op_builder import cache, locking, stock
from support import processes

STEP = """
import warnings, torch, ds_collage
warnings.simplefilter("always")
param = torch.nn.Parameter(torch.ones(9, dtype=torch.bfloat16))
optimizer = ds_collage.CollageAdamW([param], weight_decay=0)
for _ in range(3):
    param.grad = torch.ones_like(param)
    optimizer.step()
print("ran", optimizer.kernel, round(optimizer.full_precision(param)[0].item(), 4))
"""


@pytest.mark.slow
def test_after_a_killed_build_two_processes_on_an_empty_cache_build_once(tmp_path):
    """torch and the cache both lie under paths with a space."""
    compiler, log, cache = tmp_path / "counting-g++", tmp_path / "log", tmp_path / "the cache"
    (site := tmp_path / "my site").mkdir()
    (site / "torch").symlink_to(Path(torch.__file__).parent)
    compiler.write_text(f'#!/bin/sh\necho "$@" >> "{log}"\nexec {shutil.which("g++")} "$@" -O0\n')  # quicker
    compiler.chmod(0o755)
    log.touch()
    settings = {"CXX": compiler, "TORCH_EXTENSIONS_DIR": cache, "PYTHONPATH": site}
    victim = processes.start(sys.executable, "-c", STEP, **settings)
    while "cpu_" not in log.read_text() and victim.poll() is None:
        time.sleep(0.05)
    processes.kill_tree(victim)
    victim.communicate()
    assert list(cache.glob("*/build-*/*/lock"))  # torch's own, which would hang its next build

    log.write_text("")
    for process in [processes.start(sys.executable, "-c", STEP, **settings) for _ in range(2)]:
        output = processes.finish(process)
        assert "0.997" in output and "ran torch" not in output
    assert log.read_text().count("cpu_bindings.cpp") == 1
    assert "-march" not in log.read_text()
    assert not list(cache.glob("*/build-*"))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"CXX": "no-such-compiler"}, ["'no-such-compiler' was not found", "Install g++"]),
        ({}, ["cannot be written", "TORCH_EXTENSIONS_DIR"]),
    ],
)
def test_without_a_build_the_torch_path_runs_after_one_warning(tmp_path, settings, words):
    (tmp_path / "a file").touch()
    cache = tmp_path / ("cache" if settings else "a file") / "extensions"
    output = processes.run(sys.executable, "-c", STEP, TORCH_EXTENSIONS_DIR=cache, **settings)
    assert "ran torch 0.997" in output
    assert output.count("no compiled cpu kernel") == 1
    assert all(word in output for word in words)


@pytest.mark.slow
def test_a_failed_build_is_tried_once_a_job_and_before_the_first_step(tmp_path):
    compiler, log = tmp_path / "failing-g++", tmp_path / "log"
    compiler.write_text(f'#!/bin/sh\necho "$@" >> "{log}"\n[ "$1" = -MMD ] && exit 1\nexec g++ "$@"\n')
    compiler.chmod(0o755)
    code = STEP.replace("for _ in", 'print("made", flush=True)\nfor _ in')
    for job, size in enumerate((3, 1), 1):
        settings = {"CXX": compiler, "TORCH_EXTENSIONS_DIR": tmp_path}
        for process in [processes.start(sys.executable, "-c", code, **settings) for _ in range(size)]:
            assert re.search(r"(?s)compiling collage_cpu failed.*\nmade\n.*ran torch 0.997", processes.finish(process))
        assert log.read_text().count("cpu_bindings.cpp") == job


class TinyBuilder(cache.CollageOpBuilder):
    NAME = "tiny"

    def __init__(self, folder):
        super().__init__()
        self.name = f"tiny_{cache._digest(folder)}"  # torch builds a name only once in a process
        self.source = folder / "tiny.cpp"
        self.source.write_text(
            "#include <Python.h>\n"
            f'static PyModuleDef definition{{PyModuleDef_HEAD_INIT, "{self.name}"}};\n'
            f"PyMODINIT_FUNC PyInit_{self.name}() {{ return PyModule_Create(&definition); }}\n"
        )

    def sources(self):
        return [str(self.source)]


@pytest.mark.parametrize("code", [errno.ENOLCK, 524, errno.ENOSYS])
def test_a_cache_without_locks_builds_and_spares_another_nodes_live_build(tmp_path, monkeypatch, code):
    def flock(file, operation, real=fcntl.flock):
        if file.name.startswith(str(tmp_path)):
            raise OSError(code, os.strerror(code))
        real(file, operation)

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setenv("TORCH_EXTENSIONS_DIR", str(tmp_path))
    builder = TinyBuilder(tmp_path)
    folder = tmp_path / f"{builder.name}_{cache._digest(builder.target())}"
    live, old, own = "build-other-1", "build-other-2", f"build-{locking.node_mark()}-1"
    for name in (live, old, own):
        (folder / name).mkdir(parents=True)
    os.utime(folder / old, (0, 0))
    assert builder.jit_load().__name__ == builder.name
    assert [path.name for path in folder.glob("build-*")] == [live] and (folder / f"{builder.name}.so").exists()


def test_deepspeeds_op_builds_past_a_stale_lock_and_with_the_headers_that_came_with_torch(tmp_path, monkeypatch):
    tiny = TinyBuilder(tmp_path)
    tiny.source.write_text("#include <not_in_the_toolkit.h>\n" + tiny.source.read_text())
    (headers := tmp_path / "site" / "nvidia" / "cu13" / "include").mkdir(parents=True)
    (headers / "not_in_the_toolkit.h").touch()
    (tmp_path / tiny.name).mkdir()
    (tmp_path / tiny.name / "lock").touch()  # as a killed build leaves it in torch's cache

    class StockBuilder(OpBuilder):
        NAME, sources, absolute_name = "tiny", tiny.sources, tiny.absolute_name

        def __init__(self):
            super().__init__(tiny.name)

    monkeypatch.setattr(op_builder, "FusedAdamBuilder", StockBuilder)
    monkeypatch.setenv("TORCH_EXTENSIONS_DIR", str(tmp_path))
    monkeypatch.syspath_prepend(tmp_path / "site")
    monkeypatch.delitem(sys.modules, "nvidia", raising=False)
    assert stock.load.__wrapped__(stock.FUSED_ADAM) is None
    assert StockBuilder().load().__name__ == tiny.name  # which is how DeepSpeed's optimizer gets it


def test_importing_compiles_nothing_prints_nothing_and_stays_light(tmp_path):
    code = "import sys, ds_collage; print(sorted({'transformers', 'matplotlib'} & set(sys.modules)))"
    line = f'"$0" -c "$1" 2>{os.devnull}'
    assert (
        processes.run("sh", "-c", line, sys.executable, code, cwd=processes.ROOT, TORCH_EXTENSIONS_DIR=tmp_path)
        == "[]\n"
    )
    assert not list(tmp_path.iterdir())
