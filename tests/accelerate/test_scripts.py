"""DS_COLLAGE in plain Accelerate scripts."""

import contextlib
import copy
import io
import math
import pickle
import pkgutil
import sys
from datetime import timedelta

import pytest
import torch
from accelerate.utils import ProjectConfiguration

from ds_collage import CollageAdamW
from ds_collage.entry import patches, rank_check
from ds_collage.optim import kernels
from support import processes
from support import without_engine as jobs


def _in_each_order():
    results = []
    for order in ("together", "model first", "optimizer first"):
        accelerator, model = jobs.accelerator("ddp"), jobs.layers(torch.float32)
        if torch.distributed.get_rank():  # DDP replaces these with rank 0's
            torch.nn.init.normal_(model[0].weight)
        optimizer = torch.optim.AdamW(model.parameters(), lr=1e-5)
        if order == "together":
            model, optimizer = accelerator.prepare(model, optimizer)
        elif order == "model first":
            model, optimizer = accelerator.prepare_model(model), accelerator.prepare_optimizer(optimizer)
        else:
            optimizer, model = accelerator.prepare(optimizer), accelerator.prepare(model)
        assert {param.dtype for param in model.parameters()} == {torch.float32}
        results.append(jobs.train(accelerator, model, optimizer, range(3)))
    return results


def test_the_order_of_prepare_changes_no_bit_and_ddp_still_reduces(ranks):
    first, second = jobs.pool(ranks, "ddp").run(_in_each_order)
    for result in (*first, *second):
        jobs.assert_same(result, first[0])


def _with_uneven_inputs():
    accelerator, model = jobs.accelerator("ddp"), jobs.layers()
    model, optimizer = accelerator.prepare(model, torch.optim.AdamW(model.parameters()))
    with torch.distributed.algorithms.Join([model]):
        return jobs.train(accelerator, model, optimizer, range(1 + accelerator.process_index))["state"]["0.bias/step"]


def test_ranks_may_take_different_numbers_of_steps_under_join(ranks):
    assert ranks(2).run(_with_uneven_inputs) == [1, 2]


def _with_groups_scheduler_and_hooks():
    accelerator, model, calls = jobs.accelerator("one", "compact8"), jobs.layers(), []
    groups = [{"params": model[0].parameters(), "lr": 0.5, "label": "first"}, {"params": model[2].parameters()}]
    own = torch.optim.AdamW(groups, lr=0.25, weight_decay=0.2, fused=True)
    own.register_step_post_hook(lambda *_: calls.append(scheduler.get_last_lr()))
    model, optimizer, scheduler = accelerator.prepare(model, own, torch.optim.lr_scheduler.StepLR(own, 1, 0.5))
    for step in range(2):
        jobs.train(accelerator, model, optimizer, [step])
        scheduler.step()
    assert type(own) is CollageAdamW and optimizer.optimizer is own and calls == [[0.5, 0.25], [0.25, 0.125]]
    assert own.param_groups[0]["label"] == "first" and own.param_groups[1]["weight_decay"] == 0.2
    pickle.dumps(accelerator.unwrap_model(model, keep_fp32_wrapper=False))

    # torch's AdamW would take the codes of a state dict that the script saves by hand for moments.
    saved, before = copy.deepcopy(optimizer.state_dict()), jobs.snapshot(model, own)
    stock = torch.optim.AdamW([{"params": group["params"]} for group in own.param_groups])
    stock.load_state_dict(copy.deepcopy(saved))
    jobs.backward(accelerator, model, 0)
    with pytest.raises(KeyError, match="exp_avg"):
        stock.step()
    own.state.clear()
    optimizer.load_state_dict(saved)
    jobs.assert_same(jobs.snapshot(model, own), before)


def test_groups_scheduler_hooks_and_state_dicts_carry_over(ranks):
    jobs.pool(ranks, "one").run(_with_groups_scheduler_and_hooks)


def _clipped(layout, dtype):
    accelerator, model, optimizer = jobs.prepared(layout, dtype=dtype, mixed_precision="no")
    gradients = lambda: torch.cat([jobs.whole(param.grad).double().flatten() for param in model.parameters()])  # noqa: E731
    jobs.backward(accelerator, model, 0, scale=100)
    before, reads, read = gradients(), [], kernels.sum_of_squares
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "sum_of_squares", lambda grads: reads.append(len(grads)) or read(grads))
        norm = accelerator.clip_grad_norm_(model.parameters(), 0.37)
        optimizer.step()
    assert reads == [4] and norm.item() == pytest.approx(before.norm().item(), rel=1e-6) and norm > 1
    torch.testing.assert_close(gradients(), before * 0.37 / before.norm(), rtol=torch.finfo(dtype).eps + 1e-5, atol=0)
    assert gradients().norm().item() == pytest.approx(0.37, rel=1e-3)  # a factor in bf16 would be up to 4e-3 off


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
@pytest.mark.parametrize("layout", ["one", "fsdp2"])
def test_clipping_is_in_place_with_an_accurate_norm_that_the_step_reuses(ranks, layout, dtype):
    jobs.pool(ranks, layout).run(_clipped, layout, dtype)


def _spoilt_after_the_clip():
    accelerator, model, optimizer = jobs.prepared()
    jobs.backward(accelerator, model, 0)
    accelerator.clip_grad_norm_(model.parameters(), 1.0)
    model[2].bias.grad.mul_(math.inf)
    optimizer.step()
    return accelerator.optimizer_step_was_skipped


def test_gradients_that_change_after_the_clip_are_checked_again(ranks):
    assert jobs.pool(ranks, "one").run(_spoilt_after_the_clip) == [True]


def _clipping_twice_and_discarding():
    accelerator, model = jobs.accelerator("one", "fp32-moments"), jobs.layers()
    model, optimizer = accelerator.prepare(model, torch.optim.AdamW(model.parameters(), betas=(0.0, 0.9)))
    norms = []
    for limits in ([0.5, 0.25], [0.25, 0.5], ["discard"]):
        jobs.backward(accelerator, model, 0, scale=100)
        for limit in limits:
            accelerator.clip_grad_norm_(model.parameters(), 0.001 if limit == "discard" else limit)
        if limits == ["discard"]:
            optimizer.zero_grad()
            jobs.backward(accelerator, model, 0, scale=100)
        optimizer.step()
        norms.append(math.hypot(*(state["exp_avg"].norm().item() for state in optimizer.state.values())))
        optimizer.zero_grad()
    return norms


def test_a_second_clip_adds_to_the_first_and_discarded_gradients_take_their_clip_along(ranks):
    norms = jobs.pool(ranks, "one").run(_clipping_twice_and_discarding)[0]
    assert norms[:2] == pytest.approx([0.25, 0.25], rel=0.01) and norms[2] > 1


def _with_a_bad_step(layout, folder, value):
    accelerator, model = jobs.accelerator(layout), jobs.layers()
    own = torch.optim.AdamW(model.parameters())
    model, optimizer, scheduler = accelerator.prepare(model, own, torch.optim.lr_scheduler.StepLR(own, 1))
    before = jobs.train(accelerator, model, optimizer, [0])
    jobs.backward(accelerator, model, 1, value if accelerator.process_index == accelerator.num_processes - 1 else 1)
    with jobs.warnings_of_ours() as warned:
        accelerator.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step(), scheduler.step(), optimizer.zero_grad()
    jobs.assert_same(jobs.snapshot(accelerator.unwrap_model(model), optimizer), before)
    assert accelerator.optimizer_step_was_skipped and scheduler.scheduler.last_epoch == 0
    assert ("skipped a step" in "".join(warned)) == accelerator.is_main_process
    accelerator.save_state(folder)
    own.skipped_steps = 0
    accelerator.load_state(folder, map_location="cpu")
    after = jobs.train(accelerator, model, optimizer, [2])
    assert own.skipped_steps == 1 and not accelerator.optimizer_step_was_skipped
    assert jobs.flat(after["weights"]).isfinite().all() and after["state"]["0.weight/step"] == 2


@pytest.mark.parametrize(("layout", "value"), [("one", math.nan), ("ddp", math.inf), ("fsdp2", math.nan)])
def test_a_step_that_is_not_finite_on_one_rank_is_skipped_on_all_and_counted(ranks, tmp_path, layout, value):
    jobs.pool(ranks, layout).run(_with_a_bad_step, layout, tmp_path, value)


def _saved_and_resumed(layout, folder, resume):
    """With a frozen weight and, where Accelerate allows it, two optimizers."""
    project = ProjectConfiguration(str(folder), automatic_checkpoint_naming=True, iteration=9)
    accelerator, model = jobs.accelerator(layout, "compact7", project_config=project), jobs.layers()
    model[0].bias.requires_grad_(False)
    groups = [model.parameters()] if layout in jobs.FSDP else [model[0].parameters(), model[2].parameters()]
    optimizers = [torch.optim.AdamW(params, lr=1e-5) for params in groups]
    model, *optimizers = accelerator.prepare(model, *optimizers)
    if resume:
        accelerator.load_state(map_location="cpu")  # safetensors does not know the simulated device
    for step in range(2 if resume else 0, 4):
        jobs.backward(accelerator, model, step)
        for optimizer in optimizers:
            optimizer.step(), optimizer.zero_grad()
        if step < 2:
            accelerator.save_state()
    return [jobs.snapshot(accelerator.unwrap_model(model), optimizer) for optimizer in optimizers]


@pytest.mark.parametrize("layout", ["ddp", "fsdp2"])
def test_load_state_resumes_bit_for_bit_from_the_newest_save(ranks, command, tmp_path, layout):
    unbroken, resumed = (jobs.pool(ranks, layout).run(_saved_and_resumed, layout, tmp_path, on) for on in (False, True))
    for first, second in zip(unbroken[0], resumed[-1], strict=True):
        jobs.assert_same(first, second)
    assert command("verify", tmp_path / "checkpoints" / "checkpoint_10")[0] == 0


def _with_torchs_muon(layout, mode, folder, resume=None):
    accelerator, model = jobs.accelerator(layout, mode), jobs.layers(torch.float32)
    for layer in model[::2]:
        layer.bias = None
    own = torch.optim.Muon(model.parameters(), lr=1e-4)
    model, optimizer = accelerator.prepare(model, own)
    if resume:
        accelerator.load_state(resume, map_location="cpu")
    else:
        jobs.train(accelerator, model, optimizer, range(2))
        accelerator.save_state(folder)
    result = jobs.train(accelerator, model, optimizer, range(2, 4))
    assert not mode or layout != "ddp" or own.process_group is not None
    return result


@pytest.mark.parametrize("layout", ["ddp", "fsdp2"])
def test_torchs_muon_is_converted_resumes_and_switches(ranks, tmp_path, layout):
    pool = ranks(2) if layout == "ddp" else jobs.pool(ranks, layout)
    stock, ours = (pool.run(_with_torchs_muon, layout, mode, tmp_path / str(mode))[0] for mode in (None, "exact"))
    jobs.assert_same(pool.run(_with_torchs_muon, layout, "exact", None, tmp_path / "exact")[1], ours)
    switched = [
        pool.run(_with_torchs_muon, layout, a, None, tmp_path / str(b))[0]
        for a, b in ((None, "exact"), ("exact", None))
    ]
    start = {name: param.detach() for name, param in jobs.layers(torch.float32).named_parameters() if "weight" in name}
    errors = [jobs.movement_error(each["weights"], stock["weights"], start) for each in (ours, *switched)]
    assert ours["optimizer"] == "CollageMuon" and max(errors) < 0.2, errors


def _resuming_before_prepare():
    accelerator, model = jobs.accelerator("one"), jobs.layers(torch.float32)
    own = torch.optim.AdamW(model.parameters(), lr=1e-5)
    model(torch.ones(16)).sum().backward()
    jobs.begin("one", None), own.step(), own.zero_grad()
    before, accelerator = jobs.snapshot(model, own), jobs.accelerator("one")
    after = jobs.snapshot(*accelerator.prepare(model, own))
    torch.testing.assert_close(after["weights"], before["weights"], rtol=0, atol=0)
    for key, value in before["state"].items():
        torch.testing.assert_close(after["state"][key], value, rtol=2**-8, atol=0, check_dtype=False)


def test_an_adamw_that_has_state_keeps_it(ranks):
    jobs.pool(ranks, "one").run(_resuming_before_prepare)


def _warnings_of_a_job_that_prepares_only_the_model():
    accelerator, model = jobs.accelerator("one"), jobs.layers()
    with jobs.warnings_of_ours() as warned:
        jobs.train(accelerator, accelerator.prepare(model), torch.optim.AdamW(model.parameters()), range(2))
    return warned


def test_an_optimizer_that_is_never_prepared_gets_one_warning(ranks):
    (message,) = jobs.pool(ranks, "one").run(_warnings_of_a_job_that_prepares_only_the_model)[0]
    assert "DS_COLLAGE is set, but this AdamW trains without ds-collage" in message


def _error_of_prepare(layout, modes):
    accelerator, model = jobs.accelerator(layout, modes[torch.distributed.get_rank()]), jobs.layers()
    with pytest.raises((ValueError, RuntimeError)) as error:
        accelerator.prepare(model, torch.optim.AdamW(model.parameters()))
    return str(error.value)


def test_a_misspelt_mode_and_ranks_that_disagree_are_errors(ranks):
    assert "Did you mean 'compact8'" in jobs.pool(ranks, "one").run(_error_of_prepare, "one", ["compat8"])[0]
    messages = jobs.pool(ranks, "ddp").run(_error_of_prepare, "ddp", ["exact", "compact8"])
    assert all("The ranks disagree" in message for message in messages)


def _with_a_rank_that_never_prepares():
    accelerator, model = jobs.accelerator("ddp"), jobs.layers()
    store = torch.distributed.distributed_c10d._get_default_store()
    timeout, waits = store.timeout, []
    store.set_timeout(timedelta(seconds=1))
    try:
        with pytest.MonkeyPatch.context() as patch, pytest.raises(RuntimeError, match="have died"):
            patch.setattr(rank_check, "_engine_numbers", iter([f"alone {accelerator.process_index}"]))
            patch.setattr(
                rank_check, "compare", lambda *args, usual=rank_check.compare: waits.append(args[1]) or usual(*args)
            )
            accelerator.prepare(model, torch.optim.AdamW(model.parameters()))
    finally:
        store.set_timeout(timeout)
    return waits


def test_the_wait_for_a_dead_rank_ends_with_the_jobs_own_time_out(ranks):
    assert jobs.pool(ranks, "ddp").run(_with_a_rank_that_never_prepares)[0] == [timedelta(seconds=1)]


def _with_optimizers_of(*kinds):
    accelerator, model = jobs.accelerator("one", "compact8"), jobs.layers()
    makers = {"SGD": {"momentum": 0.9}, "Adam": {"weight_decay": 0.1}}
    own = [
        getattr(torch.optim, kind)(layer.parameters(), 1e-3, **makers.get(kind, {}))
        for kind, layer in zip(kinds, model[::2], strict=False)
    ]
    with contextlib.redirect_stderr(io.StringIO()) as printed, jobs.warnings_of_ours() as warned:
        model, *optimizers = accelerator.prepare(model, *own)
        jobs.backward(accelerator, model, 0)
        try:
            for optimizer in optimizers:
                optimizer.step()
        except ValueError as error:
            return str(error)
    assert not warned
    return [type(each).__name__ for each in own], printed.getvalue()


def test_sgd_is_converted_and_another_kind_is_left_alone_unless_it_is_the_only_one(ranks):
    run = lambda *kinds: jobs.pool(ranks, "one").run(_with_optimizers_of, *kinds)[0]  # noqa: E731
    names, printed = run("AdamW", "SGD")
    assert names == ["CollageAdamW", "CollageSGD"] and "CollageSGD in mode exact" in printed
    for other in ("Adagrad", "Adam"):  # this Adam has L2 decay
        names, printed = run(other, "AdamW")
        assert names == [other, "CollageAdamW"] and f"ds-collage: torch's {other} is left as it is" in printed
    assert "its optimizer is torch.optim.adagrad.Adagrad" in run("Adagrad") and "(L2)" in run("Adam")


class _ReadsItsChildsWeight(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layers, self.convolution, self.late = jobs.layers(), torch.nn.Conv1d(1, 1, 3), torch.nn.Linear(16, 16)
        self.late.requires_grad_(False)

    def forward(self, x):
        x = torch.nn.functional.pad(self.late(self.layers(x)), (1, 1)).unfold(1, 3, 1)
        return (x * self.convolution.weight[0, 0]).sum(-1) + self.convolution.bias


def _with_mixed_dtypes():
    accelerator, model = jobs.accelerator("fsdp2"), _ReadsItsChildsWeight()
    start = {name: param.detach().float().clone() for name, param in model.named_parameters()}
    model, optimizer = accelerator.prepare(model, torch.optim.AdamW(model.parameters(), lr=1e-5))
    torch.testing.assert_close(jobs.snapshot(model, optimizer)["weights"], start, rtol=0, atol=0)
    for step in range(2):
        inputs = torch.ones(2, 16, dtype=torch.bfloat16, device=accelerator.device)
        accelerator.backward(model(inputs).float().square().mean())
        optimizer.step(), optimizer.zero_grad()
        weights = jobs.snapshot(model, optimizer)["weights"]
        assert {name for name in start if torch.equal(weights[name], start[name])} == (
            {"late.weight", "late.bias"} if step == 0 else set()
        )
        model.late.requires_grad_(True)


def test_fsdp2_trains_the_fp32_parameters_of_a_bf16_model_and_a_layer_that_is_unfrozen_later(ranks):
    jobs.pool(ranks, "fsdp2").run(_with_mixed_dtypes)


def _errors_without_each_patched_name():
    accelerator, model = jobs.accelerator("one"), jobs.layers()
    names = [(patch.owner, name) for patch in patches.patches_without_engine() for name in patch.names.split()]
    names = [(owner, name) for owner, name in names if owner.endswith(("Accelerator", "Trainer"))]
    for owner, name in names:
        with pytest.MonkeyPatch.context() as patch, pytest.raises(RuntimeError, match=f"cannot patch .*{name}"):
            patch.setattr(
                patches, "_installed", set(patches._installed) - {key for key in patches._installed if key[1] == name}
            )
            prepare = accelerator.prepare
            patch.delattr(pkgutil.resolve_name(owner), name)
            prepare(model)
    return len(names)


def test_a_name_that_accelerate_or_the_trainer_no_longer_has_is_an_error(ranks):
    assert jobs.pool(ranks, "one").run(_errors_without_each_patched_name)[0] > 10


SCRIPT = """
import os, sys, torch
from accelerate import Accelerator

if late := os.environ.get("LATE"):
    os.environ["DS_COLLAGE"] = late
torch.manual_seed(0)
accelerator, model = Accelerator(mixed_precision="bf16"), torch.nn.Linear(8, 8)
model, optimizer = accelerator.prepare(model, torch.optim.AdamW(model.parameters()))
accelerator.backward(model(torch.ones(8, device=accelerator.device)).sum())
accelerator.clip_grad_norm_(model.parameters(), 0.1)
optimizer.step()
is_patched = hasattr(Accelerator.prepare, "__wrapped__")
ours = [name for name in sys.modules if name.startswith("ds_collage")]
print("result", type(optimizer.optimizer).__name__, is_patched, bool(ours), model.weight.tolist())
"""


@pytest.mark.slow
def test_a_fresh_process_is_untouched_without_the_variable_and_never_ignores_it():
    def run(**variables):
        output = processes.run(sys.executable, "-c", SCRIPT, **variables)
        return next(line for line in output.splitlines() if line.startswith("result")), output

    without_package, output = run(DS_COLLAGE="exact", DS_COLLAGE_AUTOLOAD=0)
    assert "DS_COLLAGE is set, but this job ran without ds-collage" in output
    assert without_package.startswith("result AdamW False False") and run()[0] == without_package
    assert run(LATE="compact8")[0].startswith("result CollageAdamW")
