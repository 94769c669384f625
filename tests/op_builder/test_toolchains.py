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

from ds_collage import CollageWarning
from ds_collage.op_builder import stock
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
    manual = (processes.ROOT / "docs" / "installation.md").read_text()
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
def test_cuda_12_compiles_for_an_old_gpu_and_a_new_one_with_the_compiler_in_cxx(cuda_12, monkeypatch, tmp_path):
    """The g++ on PATH is one that nvcc refuses."""
    for name in ("gcc", "g++"):
        (tmp_path / name).write_text("#!/bin/sh\necho too new >&2\nexit 1\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("CXX", f"ccache {shutil.which('g++')}")
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", "5.0;9.0")
    flags = CollageCUDABuilder().nvcc_args()
    command = [Path(CUDA_12, "bin", "nvcc"), *flags, "-c", CSRC / "cuda_kernels.cu", "-o", tmp_path / "kernels.o"]
    processes.run(*command, PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    assert b"update_kernel" in subprocess.check_output(["nm", tmp_path / "kernels.o"], timeout=60)


def test_another_major_version_of_nvcc_is_named(cuda_12, monkeypatch):
    monkeypatch.setattr(torch.version, "cuda", "12.8")
    CollageCUDABuilder().check_toolchain()
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    with pytest.raises(BuildError, match=r"nvcc is from CUDA 12\.\d+, and torch was built with 13.0"):
        CollageCUDABuilder().check_toolchain()


@pytest.mark.parametrize("is_chosen", [False, True], ids=["on PATH", "in CUDA_HOME"])
def test_an_nvcc_that_is_a_wrapper_leads_to_its_toolkit(cuda_12, monkeypatch, tmp_path, is_chosen):
    (wrapper := tmp_path / "bin" / "nvcc").parent.mkdir()
    wrapper.write_text(f'#!/bin/sh\nexec "{CUDA_12}/bin/nvcc" "$@"\n')
    wrapper.chmod(0o755)
    monkeypatch.delenv("CUDA_PATH", raising=False)
    monkeypatch.setenv("CUDA_HOME", str(tmp_path) if is_chosen else "")
    if not is_chosen:
        monkeypatch.setenv("PATH", str(wrapper.parent), prepend=os.pathsep)
    monkeypatch.setattr(cpp_extension, "CUDA_HOME", str(tmp_path))  # as torch guesses
    monkeypatch.setattr(torch.version, "cuda", "12.8")
    (builder := CollageCUDABuilder()).check_toolchain()
    assert Path(cpp_extension.CUDA_HOME, "bin", "nvcc").samefile(Path(CUDA_12, "bin", "nvcc"))
    assert any(Path(folder, "cuda_runtime.h").exists() for folder in builder.include_paths())


def test_a_toolkit_without_headers_is_named_and_the_compiler_is_not_blamed(monkeypatch, tmp_path):
    (nvcc := tmp_path / "bin" / "nvcc").parent.mkdir()
    nvcc.write_text("#!/bin/sh\n")
    nvcc.chmod(0o755)
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    monkeypatch.setattr(cpp_extension, "CUDA_HOME", str(tmp_path))
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    with pytest.raises(BuildError, match="has no cuda_runtime.h. Install the CUDA 13.0 toolkit"):
        CollageCUDABuilder().check_toolchain()


@pytest.mark.parametrize(("offload", "op"), [(False, stock.FUSED_ADAM), (True, stock.CPU_ADAM)])
def test_a_baseline_on_a_gpu_takes_deepspeeds_adam_only_if_that_builds(monkeypatch, offload, op):
    def params():
        options = settings.Options(Path(), mode="fp32-master", offload=offload)
        return settings.ds_config(options, config)["optimizer"]["params"]

    config = models.find("gpt-tiny").config
    monkeypatch.setattr(get_accelerator(), "device_name", lambda *_: "cuda")
    monkeypatch.setattr(stock, "load", {op: None}.__getitem__)
    assert "torch_adam" not in params()
    monkeypatch.setattr(stock, "load", lambda _: "no cusparse.h")
    with pytest.warns(CollageWarning, match=f"DeepSpeed's {op} did not build: no cusparse.h"):
        assert params().items() >= {"torch_adam": True, "fused": True}.items()


def _builder_on(monkeypatch, capability, arch_list=""):
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", arch_list)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: int(bool(capability)))
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda *_: capability)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_80", "sm_90"])
    (builder := CollageCUDABuilder()).architectures()
    return builder


def test_the_gpus_architecture_is_named_whatever_the_compiler_is_called(monkeypatch):
    monkeypatch.setenv("CXX", "aarch64-conda-linux-gnu-c++")
    flags = _builder_on(monkeypatch, (9, 0)).nvcc_args()
    assert {"-gencode=arch=compute_90,code=sm_90", "-ccbin=aarch64-conda-linux-gnu-c++"} <= set(flags)


def test_gpus_share_a_cached_build_only_if_it_serves_both(monkeypatch):
    def keys(arch_list):
        return [_builder_on(monkeypatch, gpu, arch_list).target() for gpu in ((8, 0), (9, 0), None)]

    for arch_list in ("", "8.0"):
        a100, h100, _ = keys(arch_list)
        assert a100 != h100 and "code=sm_90" in str(h100)
    a100, h100, login_node = keys("8.0 9.0+PTX")
    assert a100 == h100 == login_node
    with pytest.raises(BuildError, match="Check TORCH_CUDA_ARCH_LIST"):
        keys("8.0,9.0")


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
def test_an_install_without_a_list_asks_only_for_gpus_that_nvcc_knows(monkeypatch, tmp_path):
    (tmp_path / "empty.cu").touch()
    flags = _builder_on(monkeypatch, None).nvcc_args()
    commands = processes.run("nvcc", *flags, "--dryrun", "-c", "empty.cu", cwd=tmp_path)
    assert "sm_80" in commands and "sm_90" in commands


ROCM_LIBRARIES = os.environ.get("DS_COLLAGE_ROCM_DEVICE_LIBS")
# Builds as on ROCm. This torch has no HIP headers or libraries, so the bindings are translated but not compiled.
BUILD_FOR_ROCM = """
import os, torch
from ds_collage.op_builder.cuda import BuildError, CollageCUDABuilder
from torch.utils import cpp_extension
torch.version.hip, cpp_extension.IS_HIP_EXTENSION, cpp_extension.ROCM_HOME = "6.4.0", True, os.environ["ROCM_HOME"]
try:
    CollageCUDABuilder().load()
except BuildError as error:
    print(error)
"""
HIPCC = """#!/bin/sh
clang++-19 --rocm-path=/usr --rocm-device-lib-path="$DS_COLLAGE_ROCM_DEVICE_LIBS" -x hip "$@" \\
    -Rpass-analysis=kernel-resource-usage -save-temps=cwd 2>"$KEPT/report" || ! grep error "$KEPT/report"
"""


@pytest.mark.skipif(not ROCM_LIBRARIES, reason="needs clang-19, HIP's headers and DS_COLLAGE_ROCM_DEVICE_LIBS")
@pytest.mark.slow
def test_the_op_builder_compiles_the_kernels_for_amd_with_exact_instructions(tmp_path):
    scripts = {
        "hipcc": HIPCC,
        "c++": '#!/bin/sh\ncase "$*" in -MMD*) ;; *-shared*) cp ./*.s "$KEPT"; exit 1 ;; *) exec g++ "$@" ;; esac\n'
        'for word; do case $word in *.cpp) cp "$word" "$KEPT/bindings" ;; *.o) touch "$word" ;; esac; done\n',
    }
    (tools := tmp_path / "rocm" / "bin").mkdir(parents=True)
    for name, text in scripts.items():
        (tools / name).write_text(text)
        (tools / name).chmod(0o755)
    before = sorted(CSRC.iterdir())
    settings = {"ROCM_HOME": tools.parent, "PYTORCH_ROCM_ARCH": "gfx90a;gfx942", "CXX": tools / "c++"}
    output = processes.run(
        sys.executable, "-c", BUILD_FOR_ROCM, KEPT=tmp_path, TORCH_EXTENSIONS_DIR=tmp_path, **settings
    )
    assert "-lamdhip64" in output, output
    assert sorted(CSRC.iterdir()) == before
    report = (tmp_path / "report").read_text()
    assert "c10/hip/" in (tmp_path / "bindings").read_text()
    assert set(re.findall(r"(?:ScratchSize \[bytes/lane\]|VGPRs Spill): (\d+)", report)) == {"0"}
    for name in ("gfx90a", "gfx942"):
        assembly = next(tmp_path.glob(f"*{name}.s")).read_text()
        assert "update_kernel" in assembly and "global_load_dwordx4" in assembly
        assert set(re.findall(r"float_denorm_mode\w+ (\d)", assembly)) == {"3"}  # subnormals are kept
        assert "v_div_fixup_f32" in assembly
        assert not re.search("v_fma_mix(lo|hi)", assembly)  # which would round a product straight to fp16


def test_rocm_without_its_compiler_or_a_gpu_is_told_what_to_set(monkeypatch, tmp_path):
    monkeypatch.setattr(torch.version, "hip", "6.2")
    monkeypatch.setattr(cpp_extension, "ROCM_HOME", str(tmp_path))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.delenv("PYTORCH_ROCM_ARCH", raising=False)
    with pytest.raises(BuildError, match="hipcc was not found.*ROCM_HOME"):
        CollageCUDABuilder().check_toolchain()
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "hipcc").touch()
    with pytest.raises(BuildError, match="PYTORCH_ROCM_ARCH"):
        CollageCUDABuilder().check_toolchain()
