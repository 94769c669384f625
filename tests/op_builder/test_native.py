"""Kernels for hardware that may not be here: CUDA on a simulated grid and through nvcc, NEON under emulation."""

import os
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

from ds_collage.op_builder.cache import CSRC, EXACT_CXX_ARGS
from ds_collage.op_builder.cuda import EXACT_NVCC_ARGS

NATIVE = Path(__file__).parents[1] / "native"
NVCC = shutil.which("nvcc") or shutil.which("nvcc", path="/usr/local/cuda/bin")


def run(*command):
    result = subprocess.run([*map(str, command)], capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def build(compiler, program, *flags):
    sources = [CSRC / "cuda_kernels.cu", *(CSRC / f"cpu_{name}.cpp" for name in ("avx512", "avx2", "neon", "portable"))]
    sources.append(NATIVE / "compare_kernels.cpp")

    def compiled(source):
        target = program.with_name(f"{source.stem}.o")
        idle = source.stem == "cpu_avx512" and torch.backends.cpu.get_cpu_capability() != "AVX512"
        own = ["-O1"] if idle else flags  # the sanitizers are slow to compile
        run(compiler, *EXACT_CXX_ARGS, *own, "-I", NATIVE, "-I", CSRC, "-c", "-x", "c++", source, "-o", target)
        return target

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        run(compiler, *flags, *pool.map(compiled, sources), "-o", program)
    return program


@pytest.fixture(scope="module")
def host_output(tmp_path_factory):
    sanitizers = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    program = build("g++", tmp_path_factory.mktemp("native") / "compare", *sanitizers)
    return run("env", "ASAN_OPTIONS=detect_leaks=0", program).split()


@pytest.mark.slow
def test_the_cuda_source_equals_every_cpu_kernel_under_the_sanitizers(host_output):
    assert "portable" in host_output


@pytest.mark.skipif(
    not (shutil.which("aarch64-linux-gnu-g++") and shutil.which("qemu-aarch64")),
    reason="needs g++-aarch64-linux-gnu and qemu-user",
)
@pytest.mark.slow
def test_neon_gives_the_same_bits_as_this_processor(host_output, tmp_path):
    program = build("aarch64-linux-gnu-g++", tmp_path / "compare", "-static")
    assert run("qemu-aarch64", program).split() == ["neon", "portable", host_output[-1]]


@pytest.mark.skipif(not NVCC, reason="needs nvcc")
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90", "sm_100"])
@pytest.mark.slow
def test_cuda_compiles_without_spills_and_with_wide_exact_instructions(architecture, tmp_path):
    if architecture not in run(NVCC, "--list-gpu-code"):
        pytest.skip(f"this nvcc does not know {architecture}")
    flags = ["-O3", *EXACT_NVCC_ARGS, f"-arch={architecture}", "-Xptxas", "-v", "--keep", "--keep-dir"]
    report = run(NVCC, *flags, tmp_path, "-cubin", CSRC / "cuda_kernels.cu", "-o", tmp_path / "kernels.cubin")
    frames = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads", report)
    assert set(frames) == {("0", "0", "0")}
    ptx = (tmp_path / "cuda_kernels.ptx").read_text()
    assert re.search(r"ld\.global\.v4\.[ub]32", ptx) and re.search(r"st\.global\.v4\.[ub]32", ptx)
    # Only the fast path's root and quotient may fuse or approximate: a root has two fused steps, and a quotient four.
    for kernel in ptx.split(".entry ")[1:]:
        roots, quotients = kernel.count("rsqrt.approx.ftz"), kernel.count("rcp.approx.ftz")
        assert kernel.count(".approx") == kernel.count(".ftz") == roots + quotients
        assert kernel.count("fma.") == 2 * roots + 4 * quotients
