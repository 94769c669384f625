"""A pytest plugin: every case runs as on a machine without a GPU, and one that takes a device runs on the GPU too.

A case with the `device` or the `ranks` fixture gets a twin with the marker `gpu`, unless it is marked `cpu_only`. For
all other cases the GPUs are hidden, from this process and from those that it starts.
"""

import os
from unittest import mock

import pytest
import torch

_GPUS = ["cuda"] if torch.cuda.is_available() else []
_hiding = pytest.MonkeyPatch()

with mock.patch.dict(os.environ, DS_ACCELERATOR="cpu"):  # it chooses once, and only ranks build engines on a GPU
    import deepspeed  # noqa: F401


def _hide_gpus():
    if _GPUS:
        _hiding.setenv("CUDA_VISIBLE_DEVICES", "")
        _hiding.setenv("DS_ACCELERATOR", "cpu")
        _hiding.setattr(torch.cuda, "is_available", lambda: False)
        _hiding.setattr(torch.cuda, "device_count", lambda: 0)


def pytest_addoption(parser):
    parser.addoption("--simulated-gpu", action="store_true", help="run the gpu cases' ranks on the simulated device")


def pytest_configure(config):
    if config.getoption("simulated_gpu"):  # only the ranks know that device, and the cases read what they saved
        torch.serialization.register_package(0, lambda _: None, lambda data, where: data if "sim" in where else None)


@pytest.hookimpl(tryfirst=True)
def pytest_collection():
    _hide_gpus()  # not earlier: the workers of pytest-xdist must start with them visible


def _cpu_and(gpus):
    return ["cpu", *(pytest.param(name, marks=pytest.mark.gpu) for name in gpus)]


def pytest_generate_tests(metafunc):
    gpus = ["sim"] if metafunc.config.getoption("simulated_gpu") else _GPUS
    if gpus and "rank_device" in metafunc.fixturenames:
        twins = [] if metafunc.definition.get_closest_marker("cpu_only") else gpus
        metafunc.parametrize("rank_device", _cpu_and(twins), indirect=True, scope="module")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    if not item.get_closest_marker("gpu") or item.config.getoption("simulated_gpu"):
        return (yield)
    _hiding.undo()
    try:
        return (yield)
    finally:
        _hide_gpus()


@pytest.fixture(params=_cpu_and(_GPUS))
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="module")
def rank_device(request):
    """Where this case's ranks run: "cpu", "cuda" or "sim"."""
    return getattr(request, "param", "cpu")
