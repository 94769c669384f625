"""The algorithm belongs to a parameter group, and an engine's checkpoint names it."""

import warnings

import deepspeed
import pytest
import torch

from ds_collage import CheckpointError, CollageAdamW, CollageSGD, CollageWarning
from ds_collage.optim.algorithms import ADAMW, SGD
from support import toy
from support.oracle import assert_same_bits

SGD_GROUP = {**toy.SGD, "dampening": 0}


class _Mixed(CollageAdamW):
    def _algorithm_of(self, group):
        return SGD if "momentum" in group else ADAMW


def _mixed_engine(stage, seed=0):
    matrices, vectors = toy.two_groups(module := toy.model(seed))
    optimizer = _Mixed([matrices, {"params": vectors["params"], **SGD_GROUP}], **toy.ADAMW)
    config = {key: value for key, value in toy.config(stage).items() if key not in ("optimizer", "collage")}
    return deepspeed.initialize(model=module, optimizer=optimizer, config=config)[0]


def _beside_two_optimizers(folder, stage):
    engine = _mixed_engine(stage)
    matrices, vectors = toy.two_groups(twin := toy.model())
    optimizers = CollageAdamW(matrices["params"], **toy.ADAMW), CollageSGD(vectors["params"], **SGD_GROUP)
    for step in range(4):
        if step == 2:
            engine.save_checkpoint(folder)
            (engine := _mixed_engine(stage, seed=1)).load_checkpoint(folder)
        toy.backward(engine)
        for name, grad in toy.grads(engine).items():
            twin.get_parameter(name).grad = grad.bfloat16()
        engine.step()
        for optimizer in optimizers:
            optimizer.step()
    expected = {name: optimizers[param.dim() == 1].full_precision(param) for name, param in twin.named_parameters()}
    assert_same_bits(toy.weights(engine), expected)
    return [group["collage_algorithm"] for group in engine.optimizer.state_dict()["param_groups"]]


@pytest.mark.parametrize("stage", [0, 2, 3])
def test_groups_of_one_optimizer_run_save_and_resume_their_own_algorithms(ranks, tmp_path, stage):
    assert ranks(2).run(_beside_two_optimizers, tmp_path, stage) == [["AdamW", "SGD"]] * 2


def _load_an_unknown_algorithm():
    saved = (engine := toy.engine(2)).optimizer.state_dict()
    saved["param_groups"][0]["collage_algorithm"] = "Lion"
    with pytest.raises(CheckpointError, match="is for Lion, not for AdamW"):
        engine.optimizer.load_state_dict(saved)


def test_the_saved_name_counts_even_if_the_hyperparameters_would_fit(ranks):
    ranks(1).run(_load_an_unknown_algorithm)


def test_a_warning_can_be_filtered_by_its_class():
    (param := torch.nn.Parameter(torch.ones(3))).grad = torch.ones(3)
    with warnings.catch_warnings(), pytest.raises(CollageWarning, match="saves no memory"):
        warnings.simplefilter("error", CollageWarning)
        CollageAdamW([param]).step()
    assert issubclass(CollageWarning, UserWarning)
