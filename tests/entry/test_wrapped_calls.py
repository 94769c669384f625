"""A script or a library may wrap DeepSpeed's functions too, without keeping their signatures."""

import json
import sys

from ds_collage.training.launching import one_rank_variables
from support import processes, toy

JOB = """
import deepspeed, torch
from unittest import mock
mock.patch("deepspeed.comm.torch.build_shm_op", lambda: None).start()

def wrap(owner, name):
    inner = getattr(owner, name)
    setattr(owner, name, lambda *args, **kwargs: inner(*args, **kwargs))

wrap(deepspeed, "initialize")
wrap(deepspeed.DeepSpeedEngine, "save_checkpoint")
wrap(deepspeed.DeepSpeedEngine, "load_checkpoint")

def start(config):
    model = torch.nn.Linear(4, 4)
    return deepspeed.initialize(model=model, model_parameters=model.parameters(), config=config)[0]

saver, loader = start("ds_config.json"), start("ds_config.json")
saver.save_checkpoint("saved")
loader.load_checkpoint("saved")
assert torch.equal(loader.module.weight, saver.module.weight)
print("resumed with", type(loader.basic_optimizer).__name__)
torch.distributed.destroy_process_group()
"""


def test_the_job_starts_saves_and_loads(tmp_path):
    # DeepSpeed's own reader cannot open UTF-16, so this also shows that ds-collage saw the call of initialize.
    (tmp_path / "ds_config.json").write_text(json.dumps(toy.config(2)), encoding="utf-16")
    assert "resumed with CollageAdamW" in processes.run(sys.executable, "-c", JOB, cwd=tmp_path, **one_rank_variables())
