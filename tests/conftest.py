import gc
import os
from pydoc_data import topics

import pytest
import torch
from hypothesis import settings

from ds_collage import cli
from ds_collage.optim import kernels
from support.ranks import Ranks
from support.second_device import library, take_it_for_a_gpu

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

pytest_plugins = ["support.selection"]


def pytest_collection_finish():
    gc.freeze()  # otherwise every garbage collection walks all of torch and transformers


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
def ranks(rank_device):
    """ranks(2).run(function, ...) calls the function on two real DeepSpeed ranks. Too few GPUs are shared.

    `second_device` asks for a device whose memory is not the host's: a GPU, or else the simulated one.
    """
    for kind in {"cpu", "cuda" if rank_device == "cuda" else "cpu"}:
        kernels.available(kind)  # compiles outside any time-out
    pools = {}

    def pool(size, second_device=False):
        second_device = rank_device == "sim" or (second_device and rank_device == "cpu")
        if second_device:
            library()
        if (key := (size, second_device)) not in pools or not pools[key].alive:
            pools[key] = Ranks(*key)
            if rank_device == "sim":
                pools[key].run(take_it_for_a_gpu)
        return pools[key]

    yield pool
    for started in pools.values():
        started.kill()
