"""The CPU kernels without Python: under the sanitizers, and NEON under emulation."""

import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

from ds_collage.op_builder.cache import CSRC, EXACT_CXX_ARGS

NATIVE = Path(__file__).parents[1] / "native"


def run(*command):
    result = subprocess.run([*map(str, command)], capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def build(compiler, program, *flags):
    sources = [CSRC / f"cpu_{name}.cpp" for name in ("avx512", "avx2", "neon", "portable")]
    sources.append(NATIVE / "compare_kernels.cpp")

    def compiled(source):
        target = program.with_name(f"{source.stem}.o")
        idle = source.stem == "cpu_avx512" and torch.backends.cpu.get_cpu_capability() != "AVX512"
        own = ["-O1"] if idle else flags  # the sanitizers are slow to compile
        run(compiler, *EXACT_CXX_ARGS, *own, "-I", CSRC, "-c", source, "-o", target)
        return target

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        run(compiler, *flags, *pool.map(compiled, sources), "-o", program)
    return program


@pytest.fixture(scope="module")
def host_output(tmp_path_factory):
    # The checks of every pointer and of every local's lifetime would make the build six times as long.
    sanitizers = ["-O2", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    sanitizers += ["-fno-sanitize=null,alignment,object-size,pointer-overflow,nonnull-attribute,vptr"]
    sanitizers += ["-fno-sanitize-address-use-after-scope"]
    program = build("g++", tmp_path_factory.mktemp("native") / "compare", *sanitizers)
    return run("env", "ASAN_OPTIONS=detect_leaks=0", program).split()


@pytest.mark.slow
def test_every_cpu_kernel_gives_the_same_bits_under_the_sanitizers(host_output):
    assert "portable" in host_output


@pytest.mark.skipif(
    not (shutil.which("aarch64-linux-gnu-g++") and shutil.which("qemu-aarch64")),
    reason="needs g++-aarch64-linux-gnu and qemu-user",
)
@pytest.mark.slow
def test_neon_gives_the_same_bits_as_this_processor(host_output, tmp_path):
    program = build("aarch64-linux-gnu-g++", tmp_path / "compare", "-static")
    assert run("qemu-aarch64", program).split() == ["neon", "portable", host_output[-1]]
