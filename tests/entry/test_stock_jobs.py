"""A job that does not ask for ds-collage loads only entry/, and cannot fail through it."""

import json
import sys

import deepspeed
import pytest
import torch

from ds_collage.entry import detect
from ds_collage.training.launching import one_rank_variables
from support import processes, toy

JOB = """
import deepspeed, sys, torch
from unittest import mock
mock.patch("deepspeed.comm.torch.build_shm_op", lambda: None).start()
engine = deepspeed.initialize(model=torch.nn.Linear(4, 4), config="ds_config.json")[0]
engine.backward(engine(torch.ones(4, dtype=torch.bfloat16, device=engine.device)).sum())
engine.step()
engine.save_checkpoint("saved")
assert engine.load_checkpoint("saved")[0]
print("loaded:", *sorted(name for name in sys.modules if name.startswith("ds_collage.")))
torch.distributed.destroy_process_group()
"""


def test_a_stock_job_loads_only_the_entry_points(tmp_path):
    (tmp_path / "ds_config.json").write_text(json.dumps(toy.config(2, "stock")))
    output = processes.run(sys.executable, "-c", JOB, cwd=tmp_path, **one_rank_variables())
    loaded = output.partition("loaded:")[2].splitlines()[0].split()
    assert {name.split(".")[1] for name in loaded} == {"_errors", "_patching", "entry"}


def _fail(*_, **__):
    raise OSError("not supported here")


def _with_failing_detection(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.distributed, "PrefixStore", _fail)
        patch.setattr(detect, "is_collage_checkpoint", _fail)
        patch.setattr(detect, "initialize_arguments", _fail)
        engine = toy.engine(2, "stock")
        toy.train(engine, 1)
        return engine.save_checkpoint(folder) and bool(engine.load_checkpoint(folder, "global_step1")[0])


def test_a_stock_job_goes_on_when_detection_fails(ranks, tmp_path):
    assert ranks(2).run(_with_failing_detection, tmp_path) == [True, True]


def test_a_wrapped_method_passes_on_arguments_that_it_does_not_know():
    with pytest.raises(TypeError, match=r"DeepSpeedEngine._configure_optimizer\(\) got an unexpected keyword"):
        deepspeed.DeepSpeedEngine._configure_optimizer(None, None, None, added_later=1)


@pytest.mark.parametrize("extra", [{}, {"collage": False}, {"collate": {}}, {"compile": {}}, {"optimizer": "text"}])
def test_these_configs_do_not_mention_it(extra, monkeypatch):
    monkeypatch.setenv("DS_COLLAGE", "exact" if "collage" in extra else "0")
    assert not detect.config_mentions_collage(toy.config(2, "stock") | extra)
