"""Weights that wrap other tensors, as torchao's do. DeepSpeed's quantization.torchao needs a GPU to make them."""

from unittest import mock

import deepspeed
import pytest
import torch
from torch.testing._internal.two_tensor import TwoTensor

from ds_collage import CheckpointError


def _engine(stage, seed, is_trained=False):
    place = deepspeed.DeepSpeedEngine._configure_distributed_model

    def place_and_wrap(engine, model):
        place(engine, model)
        weight = model[0].weight.data
        model[0].weight = torch.nn.Parameter(TwoTensor(weight, weight.clone()), requires_grad=is_trained)

    torch.manual_seed(seed)
    model = torch.nn.Sequential(torch.nn.Linear(1024, 1024), torch.nn.Linear(4, 4))
    config = {"collage": True, "bf16": {"enabled": True}, "zero_optimization": {"stage": stage}, "train_batch_size": 1}
    with mock.patch.object(deepspeed.DeepSpeedEngine, "_configure_distributed_model", place_and_wrap):
        return deepspeed.initialize(model=model, config=config | {"optimizer": {"type": "AdamW"}})[0]


def _train_one(stage):
    with pytest.raises(ValueError, match=r"cannot train 0\.weight, which is a TwoTensor.*quantization\.torchao"):
        _engine(stage, 0, is_trained=True)


@pytest.mark.parametrize("stage", [0, 2])
def test_a_trained_one_is_refused_at_start_up(ranks, stage):
    ranks(1).run(_train_one, stage)


def _resume_with_a_frozen_one(stage, folder):
    saved, resumed = _engine(stage, 0), _engine(stage, 1)
    saved.save_checkpoint(folder, tag="one")
    resumed.load_checkpoint(folder)
    assert torch.equal(resumed.module[0].weight.b, saved.module[0].weight.b)
    assert torch.equal(resumed.module[1].weight, saved.module[1].weight)

    path = folder / "one" / "mp_rank_00_model_states.pt"
    content = bytearray(path.read_bytes())
    content[content.index(saved.module[0].weight.a[512].cpu().view(torch.uint8).numpy().tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(CheckpointError, match="damaged"):
        resumed.load_checkpoint(folder)


@pytest.mark.parametrize("stage", [0, 2])
def test_a_frozen_one_resumes_and_is_verified(ranks, tmp_path, stage):
    ranks(1).run(_resume_with_a_frozen_one, stage, tmp_path)
