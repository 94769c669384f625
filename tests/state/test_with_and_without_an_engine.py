"""What state/ does for every job, run in an engine and through Accelerate."""

import copy
import math

import deepspeed
import pytest
import torch
from deepspeed.utils import safe_get_full_fp32_param

from ds_collage import CheckpointError
from support import without_engine as jobs

pytestmark = pytest.mark.cpu_only(reason="the ranks run both kinds of job on the host")
INPUTS = torch.arange(48.0).sin().view(3, 16).bfloat16()


class InAnEngine:
    def __init__(self, stage, seed=0):
        jobs.begin("ddp", "exact")
        config = {"train_batch_size": 1, "bf16": {"enabled": True}, "gradient_clipping": 0.05}
        self.model = jobs.layers(seed=seed)
        optimizer = torch.optim.AdamW(self.model.parameters(), lr=1e-4)
        config["zero_optimization"] = {"stage": stage}
        self.engine = deepspeed.initialize(model=self.model, optimizer=optimizer, config=config)[0]
        self.save, self.load = self.engine.save_checkpoint, self.engine.load_checkpoint

    def step(self, scale=1.0):
        self.engine.backward(self.engine(INPUTS).float().square().mean() * scale)
        self.engine.step()
        return float(self.engine.get_global_grad_norm())

    def weights(self):
        return {name: safe_get_full_fp32_param(param) for name, param in self.model.named_parameters()}

    def skipped(self):
        return self.engine.skipped_steps


class ThroughAccelerate:
    def __init__(self, _stage, seed=0):
        self.accelerator, self.model, self.optimizer = jobs.prepared(seed=seed, mixed_precision="no")
        self.save, self.load = self.accelerator.save_state, self.accelerator.load_state

    def step(self, scale=1.0):
        self.accelerator.backward(self.model(INPUTS).float().square().mean() * scale)
        norm = self.accelerator.clip_grad_norm_(self.model.parameters(), 0.05)
        self.optimizer.step(), self.optimizer.zero_grad()
        return norm.item()

    def weights(self):
        return jobs.snapshot(self.model, self.optimizer)["weights"]

    def skipped(self):
        return self.optimizer.optimizer.skipped_steps


def _trained(make, steps=3, **options):
    job = make(**options)
    for _ in range(steps):
        job.step()
    return job


def _assert_equal(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def the_norm_is_that_of_fp64(make, _folder):
    (model := jobs.layers())(INPUTS).float().square().mean().backward()
    expected = torch.cat([param.grad.double().flatten() for param in model.parameters()]).norm().item()
    assert make().step() == pytest.approx(expected, rel=1e-6) and expected > 0.05


def a_step_that_is_not_finite_changes_nothing(make, _folder):
    job, expected = _trained(make), _trained(make, 4).weights()
    assert not math.isfinite(job.step(math.nan)) and job.skipped() == 1
    job.step()
    _assert_equal(job.weights(), expected)


def a_swap_of_the_weights_keeps_delta(make, _folder):
    expected, job = _trained(make, 4).weights(), _trained(make)
    own, other = copy.deepcopy(job.model.state_dict()), jobs.layers(torch.float32, seed=1).state_dict()
    for value in (other, jobs.layers(seed=1).state_dict()):
        job.model.load_state_dict(value)
        _assert_equal(job.weights(), {name: weight.float() for name, weight in value.items()})
        job.model.load_state_dict(own)
    job.step()
    _assert_equal(job.weights(), expected)


def loaded_weights_replace_delta(make, _folder):
    for dtype in (torch.float32, torch.bfloat16):
        job, other = _trained(make), jobs.layers(dtype, seed=1).state_dict()
        job.model.load_state_dict(other)
        job.step(math.nan)  # which makes the load final
        _assert_equal(job.weights(), {name: weight.float() for name, weight in other.items()})


def an_edit_keeps_the_delta_of_the_rest(make, _folder):
    job = _trained(make)
    expected, edited = job.weights(), copy.deepcopy(job.model.state_dict())
    expected["0.weight"][0] = edited["0.weight"][0] = 0.5
    job.model.load_state_dict(edited)
    job.step(math.nan)
    _assert_equal(job.weights(), expected)


def a_resume_is_bit_for_bit(make, folder):
    (job := _trained(make)).save(folder)
    job.step()
    expected, resumed = job.weights(), _trained(make, 1, seed=1)
    resumed.load(folder)
    resumed.step()
    _assert_equal(resumed.weights(), expected)


def damage_is_an_error_that_changes_nothing(make, folder):
    _trained(make).save(folder)
    path = max([*folder.rglob("*_states.pt"), *folder.glob("optimizer*")], key=lambda path: path.stat().st_size)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    before = (job := _trained(make, 1, seed=1)).weights()
    with pytest.raises(CheckpointError, match="damaged"):
        job.load(folder)
    _assert_equal(job.weights(), before)


def _run(behaviour, kind, stage, folder):
    behaviour(lambda **options: kind(stage, **options), folder)


@pytest.mark.parametrize(("kind", "stage"), [(InAnEngine, 0), (InAnEngine, 2), (ThroughAccelerate, None)])
@pytest.mark.parametrize(
    "behaviour",
    [
        the_norm_is_that_of_fp64,
        a_step_that_is_not_finite_changes_nothing,
        a_swap_of_the_weights_keeps_delta,
        loaded_weights_replace_delta,
        an_edit_keeps_the_delta_of_the_rest,
        a_resume_is_bit_for_bit,
        damage_is_an_error_that_changes_nothing,
    ],
)
def test_both_behave_alike(ranks, tmp_path, behaviour, kind, stage):
    ranks(1).run(_run, behaviour, kind, stage, tmp_path)
