import gc
import os
from pydoc_data import topics

import pytest
import torch
from hypothesis import settings

from ds_collage import cli
from ds_collage.optim import kernels
from support.ranks import Ranks
from support.second_device import library

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")

# A gloo thread that preempts its own rank spins until its time slice ends. Child processes inherit this.
if hasattr(os, "SCHED_BATCH"):
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))

QUICK_START = os.path.join(os.path.dirname(__file__), "support", "quick_start")
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), QUICK_START]))

if "PYTEST_XDIST_WORKER" in os.environ:  # idle OpenMP threads spin, and the other workers need the cores
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    torch.set_num_threads(1)

DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
pytest_plugins = ["support.selection"]


def pytest_collection_finish():
    gc.freeze()  # otherwise every garbage collection walks all of torch and transformers


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session", autouse=True)
def token_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DS_COLLAGE_CACHE", str(tmp_path_factory.mktemp("tokens")))
        yield


@pytest.fixture(scope="session")
def english(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "python topics.txt"
    path.write_text("\n".join(topics.topics.values()), encoding="utf-8")
    return path


@pytest.fixture
def command(capsys):
    """Runs `ds-collage ...` in this process, and returns its exit status, stdout and stderr."""

    def run(*arguments):
        status = cli.main([*map(str, arguments)])
        return status, *capsys.readouterr()

    return run


# Not for the whole suite: DeepSpeed never frees an engine's memory.
@pytest.fixture(scope="module")
def ranks():
    """ranks(2).run(function, ...) calls the function on two real DeepSpeed ranks: on GPUs, if there are any."""
    kernels.available(DEVICES[-1])  # compiles outside any time-out
    pools = {}

    def pool(size, second_device=False):
        if torch.cuda.is_available() and (second_device or torch.cuda.device_count() < size):
            pytest.skip("needs more GPUs, or none; hide them with CUDA_VISIBLE_DEVICES= to run this on the CPU")
        if second_device:
            library()
        if (key := (size, second_device)) not in pools or not pools[key].alive:
            pools[key] = Ranks(*key)
        return pools[key]

    yield pool
    for started in pools.values():
        started.kill()
