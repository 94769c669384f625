"""CollageMuon without an engine: on one device, under DDP and under FSDP2."""

import copy
import math

import pytest
import torch
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from ds_collage import CollageAdamW, CollageMuon
from ds_collage.optim import kernels, muon_schedule, newton_schulz
from ds_collage.optim.muon_schedule import Spread
from support import muon
from support.oracle import assert_same_bits


@pytest.mark.parametrize(
    "settings",
    [
        {"momentum": 0.5, "nesterov": False},
        {"ns_steps": 2, "adjust_lr_fn": "match_rms_adamw"},
        {"ns_coefficients": (1.5, -0.5, 0.0), "weight_decay": 0.1},
    ],
    ids=lambda settings: "-".join(settings),
)
@pytest.mark.parametrize("method", ["standard", "gram"])
def test_it_honours_torchs_keys(settings, method):
    reference, usual = muon.Reference(**settings), muon.Reference()
    for _ in range(muon.STEPS):
        reference.step(), usual.step()
    ours = muon.without_engine("exact", ns_method=method, **settings)
    assert reference.error(ours) < 0.05 and usual.error(ours) > 0.1


@pytest.mark.parametrize("steps", [1, 5, 9])
@pytest.mark.parametrize("on_a_cpu", [True, False])
def test_the_gram_method_is_near_fp64_even_in_a_gpus_fp16(monkeypatch, steps, on_a_cpu):
    generator = torch.Generator().manual_seed(0)
    matrix = (torch.randn(200, 48, generator=generator) * torch.logspace(-6, -8, 48)).bfloat16()
    left, values, right = torch.linalg.svd(matrix.double(), full_matrices=False)
    values = values / values.norm()
    for _ in range(steps):
        values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
    expected = math.sqrt(200 / 48) * left * values @ right
    group = CollageMuon([matrix], ns_steps=steps, ns_method="gram").param_groups[0]
    monkeypatch.setattr(torch.Tensor, "is_cpu", on_a_cpu)
    assert (newton_schulz.direction(matrix, group) - expected).norm() < (0.01 if on_a_cpu else 0.1) * expected.norm()


def test_the_split_follows_names_and_each_half_has_its_rate_and_adamw_its_bits():
    model, twin = muon.Model(), muon.Model()
    groups = [{"params": list(model.named_parameters())[:-1]}, {"params": [("last", model.convolution)], "lr": 0.5}]
    optimizer = CollageMuon(groups, muon_lr=0.02, adam_lr=3e-4, mode="compact8")
    assert [(group["use_muon"], group["lr"], group["param_names"]) for group in optimizer.param_groups] == [
        (True, 0.02, ["wide", "tall", "square", "experts"]),
        (False, 3e-4, ["embed", "bias"]),
        (True, 0.5, ["last"]),
    ]
    adamw = CollageAdamW([twin.embed, twin.bias], 3e-4, (0.9, 0.95), weight_decay=0.1, mode="compact8")
    for each, stepping in ((model, optimizer), (twin, adamw)):
        each(0).backward()
        stepping.step()
    assert_same_bits(optimizer.full_precision(model.embed), adamw.full_precision(twin.embed))
    assert torch.equal(model.wide.grad, twin.wide.grad)


@pytest.mark.parametrize("mode", ["exact", "compact7", "bf16"])
def test_the_compiled_kernel_gives_the_bits_of_pytorch_operations(monkeypatch, mode):
    compiled = muon.without_engine(mode)
    monkeypatch.setenv(kernels.CHOICE_VARIABLE, "torch")
    assert_same_bits(muon.without_engine(mode), compiled)


@pytest.mark.parametrize(("mode", "most"), [("exact", 0.05), ("compact8", 0.2), ("bf16", math.inf)])
def test_steps_far_below_bf16s_rounding_are_kept(mode, most):
    reference = muon.Reference(lr=1e-5)
    for _ in range(muon.STEPS):
        reference.step()
    weights = muon.without_engine(mode, muon_lr=1e-5)
    assert 0.5 * (mode == "bf16") < reference.error({"wide": weights["wide"]}) < most


def test_it_loads_torchs_state_and_its_own():
    weight, grad = torch.nn.Parameter(muon.start()["wide"].float()), muon.gradient("wide", 0)
    weight.grad, theirs = grad, torch.optim.Muon([weight], lr=0.25)
    theirs.step()
    ours = CollageMuon([param := torch.nn.Parameter(weight.detach().bfloat16())])
    ours.load_state_dict(theirs.state_dict())
    assert torch.equal(ours.state[param]["momentum_buffer"], theirs.state[weight]["momentum_buffer"].bfloat16())
    param.grad = grad.bfloat16()
    ours.step()
    again = CollageMuon([param])
    again.load_state_dict(copy.deepcopy(ours.state_dict()))
    assert_same_bits(dict(again.state[param]), dict(ours.state[param]))
    assert again.param_groups[0]["lr"] == 0.25


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"momentum": 1}, "momentum must be below 1"),
        ({"ns_steps": 2.5}, "whole number"),
        ({"ns_coefficients": (1, 2)}, "three numbers"),
        ({"adjust_lr_fn": "match_rms"}, "Did you mean 'match_rms_adamw'"),
        ({"muon_lr": -1}, "Invalid learning rate"),
        ({"arithmetic": "paper"}, "no arithmetic for Muon"),
        ({"params": [{"params": [torch.nn.Parameter(torch.ones(3))], "use_muon": True}]}, "no matrix"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        CollageMuon(**{"params": muon.Model().parameters()} | settings)


def test_a_large_stack_is_cut_into_batches_that_mostly_stay_on_their_rank():
    size = 64 * 1024 * 1024
    local, rounds = muon_schedule.schedule((Spread((64, 1024, 1024), (0, size // 3, 2 * size // 3, size)),), 3)
    tasks = sorted([*local, *(task for tasks in rounds for task in tasks)], key=lambda task: task.start)
    assert [(task.start, task.shape) for task in tasks] == [(i * size // 16, (4, 1024, 1024)) for i in range(16)]
    assert len(local) == 14 and sorted(sum(task.owner == rank for task in tasks) for rank in range(3)) == [5, 5, 6]


def _distributed(layout):
    """The weights, and the matrices that this rank orthogonalized in a step."""
    calls, direction = [], newton_schulz.direction
    settings = {"process_group": torch.distributed.group.WORLD} if layout == "ddp" else {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(newton_schulz, "direction", lambda *args: calls.append(1) or direction(*args))
        weights = muon.without_engine(
            "compact8", DistributedDataParallel if layout == "ddp" else fully_shard, **settings
        )
    return weights, len(calls) // muon.STEPS


@pytest.mark.parametrize("layout", ["ddp", "fsdp2"])
def test_ddp_and_fsdp2_give_the_bits_of_one_process_and_share_the_work(ranks, layout):
    (first, own), (second, other) = ranks(2).run(_distributed, layout)
    assert_same_bits([first, second], 2 * ranks(1).run(muon.without_engine, "compact8"))
    assert sorted([own, other]) == [2, 3]
