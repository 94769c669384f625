"""Builds on the toolchains that users have. One that is not installed skips: .ci/run installs them all."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
import torch
from deepspeed.accelerator import get_accelerator
from torch.utils import cpp_extension

from ds_collage.op_builder.cache import CSRC, BuildError
from ds_collage.op_builder.cuda import CollageCUDABuilder
from ds_collage.training import models, settings
from support import processes

CUDA_12 = os.environ.get("DS_COLLAGE_CUDA12_HOME")
CHECK = """
import sys, torch
from ds_collage.experiments.doctor import kernel_checks
findings = list(kernel_checks.against_the_reference(torch.device("cpu")))
assert findings and all(finding.healthy for finding in findings), findings
print("same bits", [name for name in sys.modules if name.startswith("ds_collage._collage")])
"""


@pytest.mark.skipif(not shutil.which("clang++"), reason="needs clang++")
@pytest.mark.slow
def test_the_documented_install_prebuilds_with_clang_in_a_fresh_environment_and_gives_the_same_bits(tmp_path):
    """The environment has its own pip and old setuptools, and borrows this one's torch."""
    ignored = shutil.ignore_patterns(".*", "*.egg-info", "__pycache__", "build", "dist", "tests")
    source = shutil.copytree(processes.ROOT, tmp_path / "source", symlinks=True, ignore=ignored)
    processes.run(sys.executable, "-m", "venv", venv := tmp_path / "venv")
    (site,) = venv.glob("lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    manual = (processes.ROOT / "docs" / "configuration.md").read_text()
    commands = re.search(r"```bash\n([^`]*DS_BUILD_COLLAGE=1[^`]*)```", manual)[1]
    path = os.pathsep.join([str(venv / "bin"), processes.environment()["PATH"]])
    build = {"PATH": path, "CC": "clang", "CXX": "clang++", "CUDA_VISIBLE_DEVICES": "", "PIP_IGNORE_INSTALLED": "1"}
    processes.run("bash", "-ec", commands, cwd=source, PIP_NO_DEPS=1, **build)
    (library,) = (site / "ds_collage").glob("_collage_cpu*.so")
    assert b"clang version" in library.read_bytes()
    unable = {"CXX": "no-compiler", "TORCH_EXTENSIONS_DIR": tmp_path / "empty"}
    assert "same bits ['ds_collage._collage_cpu" in processes.run(venv / "bin/python", "-c", CHECK, cwd=venv, **unable)


@pytest.fixture
def cuda_12(monkeypatch):
    if not CUDA_12:
        pytest.skip("needs a CUDA 12 toolkit, named by DS_COLLAGE_CUDA12_HOME")
    monkeypatch.setattr(cpp_extension, "CUDA_HOME", CUDA_12)
    monkeypatch.delenv("TORCH_CUDA_ARCH_LIST", raising=False)


@pytest.mark.slow
def test_cuda_12_compiles_for_deepspeeds_oldest_and_newest_default_with_the_compiler_in_cxx(
    cuda_12, monkeypatch, tmp_path
):
    """The g++ on PATH is one that nvcc refuses."""
    for name in ("gcc", "g++"):
        (tmp_path / name).write_text("#!/bin/sh\necho too new >&2\nexit 1\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("CXX", f"ccache {shutil.which('g++')}")
    builder = CollageCUDABuilder()
    builder.jit_mode = False  # as at install time
    flags = list(filter(None, builder.nvcc_args()))
    targets = [flag for flag in flags if "code=sm_" in flag]
    assert targets[0].endswith("sm_60")
    flags = [*(flag for flag in flags if not flag.startswith("-gencode")), targets[0], targets[-1]]
    command = [Path(CUDA_12, "bin", "nvcc"), *flags, "-c", CSRC / "cuda_kernels.cu", "-o", tmp_path / "kernels.o"]
    processes.run(*command, PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    assert b"update_kernel" in subprocess.check_output(["nm", tmp_path / "kernels.o"], timeout=60)


@pytest.mark.parametrize(("torchs_cuda", "uses_torch"), [("13.0", True), ("12.8", False)])
def test_another_major_version_of_nvcc_is_named_and_stock_adamw_runs_without_it(
    cuda_12, monkeypatch, torchs_cuda, uses_torch
):
    config = models.find("gpt-tiny").config
    monkeypatch.setattr(torch.version, "cuda", torchs_cuda)
    monkeypatch.setattr(get_accelerator(), "device_name", lambda *_: "cuda")
    stock = settings.ds_config(settings.Options(Path(), mode="fp32-master"), config)
    assert stock["optimizer"]["params"]["torch_adam"] == uses_torch
    if uses_torch:
        with pytest.raises(BuildError, match=r"nvcc is from CUDA 12\.\d+, and torch was built with 13.0"):
            CollageCUDABuilder().check_toolchain()


def test_rocm_is_told_the_truth(monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "6.2")
    with pytest.raises(BuildError, match="ROCm build, and the compiled kernel is for NVIDIA"):
        CollageCUDABuilder().check_toolchain()
