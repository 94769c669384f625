"""What scripts do to an fp32 model. With DS_COLLAGE each gives what it gives without, but for the moments' rounding."""

import copy
import io
import pickle

import pytest
import torch
from accelerate.local_sgd import LocalSGD
from safetensors.torch import load_file
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.optim import lr_scheduler, swa_utils

from support import without_engine as jobs

pytestmark = pytest.mark.cpu_only(reason="the cases make their tensors on the host")
INPUTS = torch.arange(48.0).sin().view(3, 16)
CASES = {}


class Script:
    """At this learning rate, a weight that had been through bf16 would be far off."""

    def __init__(self, mode, folder):
        self.mode, self.folder = mode, folder

    def prepare(self, model=None, params=None, precision="bf16", options=None, **hyperparameters):
        self.accelerator = jobs.accelerator("one", self.mode, precision, **options or {})
        model = model or jobs.layers(torch.float32)
        own = torch.optim.AdamW(params or model.parameters(), **{"lr": 1e-5} | hyperparameters)
        self.model, self.optimizer = self.accelerator.prepare(model, own)
        assert (type(own) is torch.optim.AdamW) == (self.mode is None)
        return self.model

    def backward(self):
        self.accelerator.backward((self.model(INPUTS) - INPUTS).square().mean())

    def train(self, before_step=lambda: None, after_step=lambda: None, steps=3):
        for _ in range(steps):
            self.backward()
            before_step()
            self.optimizer.step()
            self.optimizer.zero_grad()
            with torch.no_grad():
                after_step()
        return self.model.state_dict()


def case(function):
    CASES[function.__name__] = function


def _after_each_step(name, change):
    def run(script):
        model = script.prepare()
        return script.train(after_step=lambda: [change(param) for param in model.parameters()])

    CASES[name] = run


_after_each_step("decay_by_hand", lambda param: param.data.mul_(0.999))
_after_each_step("clamp", lambda param: param.clamp_(-0.1, 0.1))
_after_each_step("noise", lambda param: param.add_(1e-5 * torch.arange(param.numel()).view(param.shape).cos()))
_after_each_step("perturb_and_undo", lambda param: param.add_(0.05).sub_(0.05))
_after_each_step("new_memory", lambda param: setattr(param, "data", param.data.clone()))
_after_each_step("through_numpy", lambda param: param.copy_(torch.from_numpy(param.detach().numpy() * 0.9999)))
_after_each_step("renormalize", lambda param: param.div_(param.norm()))


def _before_each_step(name, change):
    CASES[name] = lambda script: script.prepare() and script.train(before_step=lambda: change(script))


_before_each_step("clip_by_value", lambda s: s.accelerator.clip_grad_value_(s.model.parameters(), 1e-3))
_before_each_step("clip_another_norm", lambda s: s.accelerator.clip_grad_norm_(s.model.parameters(), 0.1, torch.inf))
_before_each_step("clip_with_torch", lambda s: nn.utils.clip_grad_norm_(s.model.parameters(), 0.1))
_before_each_step("clip_one_layer", lambda s: s.accelerator.clip_grad_norm_(s.model[0].parameters(), 0.01))
_before_each_step("set_a_gradient", lambda s: setattr(s.model[0].bias, "grad", torch.ones(33)))
_before_each_step("drop_a_gradient", lambda s: setattr(s.model[0].bias, "grad", None))
_before_each_step("change_the_rate", lambda s: s.optimizer.param_groups[0].update(lr=2e-5))
_before_each_step("reset_the_state", lambda s: s.optimizer.state.clear())


def _with_a_model(name, change):
    CASES[name] = lambda script: script.prepare(change(jobs.layers(torch.float32))) and script.train()


_with_a_model("weight_norm", lambda model: parametrizations.weight_norm(model[0]) and model)
_with_a_model("spectral_norm", lambda model: parametrizations.spectral_norm(model[0]) and model)
_with_a_model("pruned", lambda model: prune.l1_unstructured(model[0], "weight", 0.5) and model)
_with_a_model("batch_norm", lambda model: model.append(nn.BatchNorm1d(16)))
_with_a_model("layer_used_twice", lambda model: nn.Sequential(model, model))
_with_a_model("frozen_layer", lambda model: model[0].requires_grad_(False) and model)


@case
def gradients_after_a_clip(script):
    model = script.prepare()
    script.backward()
    return script.accelerator.clip_grad_norm_(model.parameters(), 0.01), [param.grad for param in model.parameters()]


@case
def moving_average_by_lerp(script):
    average = copy.deepcopy(model := script.prepare())
    pairs = list(zip(average.parameters(), model.parameters(), strict=True))
    script.train(after_step=lambda: [own.lerp_(param, 0.5) for own, param in pairs])
    return average.state_dict()


@case
def stochastic_weight_averaging(script):
    average = swa_utils.AveragedModel(model := script.prepare())
    script.train(after_step=lambda: average.update_parameters(model))
    return average.state_dict()


@case
def a_second_model_that_no_optimizer_trains(script):
    script.prepare()
    teacher = script.accelerator.prepare(jobs.layers(torch.float32, seed=1))
    return script.train(), teacher.state_dict()


@case
def a_layer_outside_autocast(script):
    model = script.prepare()
    script.train()
    return model[0](INPUTS).detach() / 100


@case
def a_router_that_casts_itself(script):
    model = script.prepare()
    model[2].register_forward_pre_hook(lambda layer, _: layer.to(torch.float32) and None)
    return script.train()


@case
def swap_by_state_dict(script):
    model = script.prepare()
    trained = copy.deepcopy(script.train())
    model.load_state_dict(jobs.layers(torch.float32, seed=1).state_dict())
    model.load_state_dict(trained)
    return script.train()


@case
def flatten_and_put_back(script):
    params = list(script.prepare().parameters())
    return script.train(after_step=lambda: nn.utils.vector_to_parameters(nn.utils.parameters_to_vector(params), params))


@case
def half_and_back(script):
    model = script.prepare()
    script.train()
    model.double().float()
    return script.train()


@case
def a_second_optimizer(script):
    model = script.prepare()
    script.train()
    script.optimizer = script.accelerator.prepare(torch.optim.AdamW(model.parameters(), lr=1e-5))
    return script.train()


@case
def unfreeze_later(script):
    model = jobs.layers(torch.float32)
    script.prepare(model[0].requires_grad_(False) and model, list(model[2].parameters()))
    script.train()
    script.optimizer.add_param_group({"params": list(model[0].requires_grad_(True).parameters())})
    return script.train()


@case
def learning_rate_finder(script):
    model = script.prepare()
    weights, state = copy.deepcopy(model.state_dict()), script.optimizer.state_dict()
    script.train()
    model.load_state_dict(weights), script.optimizer.load_state_dict(state)
    return script.train()


@case
def scheduler_that_cycles_beta(script):
    script.prepare()
    scheduler = script.accelerator.prepare(lr_scheduler.OneCycleLR(script.optimizer.optimizer, 2e-5, total_steps=9))
    return script.train(after_step=scheduler.step)


@case
def accumulation(script):
    model = script.prepare(options={"gradient_accumulation_steps": 2})
    for _ in range(4):
        with script.accelerator.accumulate(model):
            script.train(steps=1)
    return model.state_dict()


@case
def closure(script):
    model = script.prepare()
    script.optimizer.step(script.backward)
    return model.state_dict()


@case
def local_sgd(script):
    with LocalSGD(script.accelerator if script.prepare() else None, script.model, 2) as averaging:
        return script.train(after_step=averaging.step)


@case
def pure_fp32(script):
    return script.prepare(precision="no") and script.train()


@case
def loss_scaling(script):
    model, optimizer = script.prepare(precision="no"), script.optimizer.optimizer
    accelerator, skipped = script.accelerator, []
    accelerator.scaler, accelerator.native_amp = torch.amp.GradScaler("cpu"), True  # as fp16 has them on a GPU
    accelerator.state._mixed_precision = "fp16"
    script.optimizer = type(script.optimizer)(optimizer, scaler=accelerator.scaler)
    accelerator._optimizers[:] = [script.optimizer]
    for factor in (1, torch.inf, 1):
        script.backward()
        model[0].bias.grad.mul_(factor)
        norm = accelerator.clip_grad_norm_(model.parameters(), 0.1)
        script.optimizer.step(), script.optimizer.zero_grad()
        skipped.append(accelerator.optimizer_step_was_skipped)
    return model.state_dict(), skipped, accelerator.scaler.get_scale(), norm / 100


@case
def save_model(script):
    script.prepare() and script.train()
    script.accelerator.save_model(script.model, script.folder)
    return load_file(script.folder / "model.safetensors"), script.accelerator.get_state_dict(script.model)


@case
def pickle_the_model(script):
    script.prepare() and script.train()
    pickled = pickle.dumps(script.accelerator.unwrap_model(script.model, keep_fp32_wrapper=False))
    return b"collage" in pickled, pickle.loads(pickled).state_dict()


@case
def resume_by_hand(script):
    torch.save([script.prepare() and script.train(), script.optimizer.state_dict()], file := io.BytesIO())
    weights, state = torch.load(io.BytesIO(file.getvalue()))
    script.prepare()
    script.optimizer.load_state_dict(state), script.model.load_state_dict(weights)
    return script.train()


@case
def save_state_and_go_back(script):
    script.prepare() and script.train()
    script.accelerator.save_state(script.folder)
    script.train()
    script.accelerator.load_state(script.folder)
    return script.train()


def _results(name, folder):
    with jobs.warnings_of_ours() as warned:
        results = [CASES[name](Script(mode, folder / str(mode))) for mode in (None, "exact", "compact8")]
    return copy.deepcopy(results), warned


@pytest.mark.parametrize("name", CASES)
def test_a_script_behaves_as_without_the_variable(ranks, tmp_path, name):
    (stock, exact, compact), warned = ranks(1).run(_results, name, tmp_path)[0]
    # Three steps move a weight by 3e-5, and bf16 would round one by up to 5e-4. Error feedback adds noise.
    torch.testing.assert_close(exact, stock, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(compact, stock, rtol=1e-6, atol=5e-5)
    assert not warned
