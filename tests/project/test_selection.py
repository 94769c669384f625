"""The plugins that choose the cases, fail on an unexpected skip, and place each case on a device."""

import os
import re
import sys

import pytest

from support import processes

CASES = """
import pytest

@pytest.fixture
def ranks(): ...

@pytest.mark.parametrize("mode", "abc")
@pytest.mark.parametrize("stage", "xy")
def test_product(ranks, mode, stage): ...

@pytest.mark.parametrize("reason", ["needs a GPU", "needs clang"])
def test_skip(reason):
    pytest.skip(reason)
"""


def test_every_value_runs_locally_and_only_an_unexpected_skip_fails(tmp_path):
    (tmp_path / "test_cases.py").write_text(CASES)
    variables = {"PYTHONPATH": processes.ROOT / "tests", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": 1, "PYTEST_ADDOPTS": ""}
    command = sys.executable, "-m", "pytest", "-v", "-p", "support.selection", "-m", "not slow"
    output = processes.run(*command, cwd=tmp_path, succeeds=False, DS_COLLAGE_EXPECTED_SKIPS="a GPU", **variables)
    ran = re.findall(r"test_product\[(.)-(.)\] PASSED", output)
    assert len(ran) == 3 and set(sum(ran, ())) == set("abcxy")
    assert "[needs a GPU] SKIPPED" in output and "[needs clang] FAILED" in output


# Makes torch see one GPU unless the environment hides it, which is all that the plugin asks of it.
ONE_GPU = """
import os, torch
torch.cuda.is_available = lambda: os.environ.get("CUDA_VISIBLE_DEVICES") != ""
"""
DEVICE_CASES = """
import os, pytest, torch
from deepspeed import get_accelerator

def sees_the_gpu():
    assert torch.cuda.is_available() == (os.environ.get("CUDA_VISIBLE_DEVICES") == "0")
    assert torch.cuda.is_available() == ("DS_ACCELERATOR" not in os.environ)
    assert get_accelerator().device_name() == "cpu"
    return torch.cuda.is_available()

assert not sees_the_gpu()

def test_kernel(device):
    assert sees_the_gpu() == (device.type == "cuda")

def test_engine(rank_device):
    assert sees_the_gpu() == (rank_device == "cuda")

@pytest.mark.cpu_only
def test_counting(rank_device):
    assert not sees_the_gpu()

def test_other():
    assert not sees_the_gpu()
"""


@pytest.mark.slow
def test_a_gpu_adds_cases_and_takes_none_away(tmp_path, monkeypatch):
    (tmp_path / "test_cases.py").write_text(DEVICE_CASES)
    (tmp_path / "one_gpu.py").write_text(ONE_GPU)
    monkeypatch.delenv("DS_ACCELERATOR", raising=False)
    path = os.pathsep.join([str(processes.ROOT / "tests"), str(tmp_path)])
    command = sys.executable, "-m", "pytest", "-v", "-n", 1, "-p", "one_gpu", "-p", "support.devices"
    output = processes.run(*command, cwd=tmp_path, PYTHONPATH=path, CUDA_VISIBLE_DEVICES=0, PYTEST_ADDOPTS="")
    expected = {"kernel[cpu]", "kernel[cuda]", "engine[cpu]", "engine[cuda]", "counting[cpu]", "other"}
    assert set(re.findall(r"PASSED test_cases.py::test_(\S+)", output)) == expected
