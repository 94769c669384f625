"""EDQ, lost updates and norms, against the paper's definitions worked out in fp64 on whole tensors."""

import csv
import json
import sys
import warnings

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ds_collage import CollageAdamW, CollageSGD
from ds_collage.storage.modes import MODES
from ds_collage.storage.table import COMPACT_MODES
from ds_collage.training import stock_metrics
from support import toy
from support.oracle import assert_same_bits
from support.pipelines import pipeline, train_pipeline

NAMES = {"edq", "edq_visible", "lost_updates", "lost_updates_visible", "param_norm", "update_norm"}


def by_definition(update, old, new, old_visible, new_visible):
    update, old, new, old_visible, new_visible = (
        torch.cat([part.detach().double().cpu().flatten() for part in parts])
        for parts in (update, old, new, old_visible, new_visible)
    )
    wanted = update != 0
    return {
        "edq": (update / update.norm()).dot(new - old).item(),
        "edq_visible": (update / update.norm()).dot(new_visible - old_visible).item(),
        "lost_updates": (new == old)[wanted].double().mean().item(),
        "lost_updates_visible": (new_visible == old_visible)[wanted].double().mean().item(),
        "param_norm": new.norm().item(),
        "update_norm": update.norm().item(),
    }


@pytest.mark.parametrize("arithmetic", ["fused", "paper"])
@pytest.mark.parametrize("mode", [mode for mode in MODES if mode not in COMPACT_MODES])
def test_the_metrics_are_the_papers_in_every_mode(device, mode, arithmetic):
    torch.manual_seed(0)
    params = [torch.nn.Parameter(torch.randn(size, device=device).bfloat16()) for size in (70_001, 33)]
    groups = [{"params": [param]} for param in params]
    optimizer = CollageSGD(groups, lr=2**-14, mode=mode, arithmetic=arithmetic, metrics_interval=20)
    for _ in range(20):
        assert optimizer.metrics is None
        for param in params:
            param.grad = torch.randn_like(param) * (torch.rand_like(param) < 0.7)  # idle elements lose nothing
        old, old_visible = [optimizer.full_precision(p) for p in params], [p.detach().clone() for p in params]
        optimizer.step()
    update = [-(2**-14) * param.grad for param in params]
    expected = by_definition(update, old, [optimizer.full_precision(p) for p in params], old_visible, params)
    assert optimizer.metrics == pytest.approx({"step": 20, **expected}, rel=1e-5)
    assert 0.5 < expected["lost_updates_visible"] < 1


@pytest.mark.parametrize("mode", COMPACT_MODES)
def test_the_compact_modes_are_judged_by_adamws_own_update(device, mode):
    """Which in the first step is the rate, against the gradient's sign."""
    torch.manual_seed(0)
    param = torch.nn.Parameter(torch.randn(70_001, device=device).bfloat16())
    optimizer = CollageAdamW([param], lr=2**-14, eps=0, weight_decay=0, mode=mode, metrics_interval=1)
    param.grad, old = torch.randn_like(param), [param.detach().clone()]
    optimizer.step()
    expected = by_definition([-(2**-14) * param.grad.sign()], old, [optimizer.full_precision(param)], old, [param])
    assert optimizer.metrics == pytest.approx({"step": 1, **expected}, rel=1e-4)


def fine_tune(mode, rates):
    torch.manual_seed(0)
    param = torch.nn.Parameter(torch.ones(1000, dtype=torch.bfloat16))
    optimizer = CollageAdamW([param], mode=mode, metrics_interval=5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for rate in rates:
            optimizer.param_groups[0]["lr"] = rate
            param.grad = torch.randn_like(param) + 0.3
            optimizer.step()
    return [str(found.message) for found in caught]


@pytest.mark.parametrize("mode", ["light", "plus"])
def test_a_mode_that_loses_updates_says_so_once_and_names_exact(mode):
    (message,) = fine_tune(mode, [1e-3] * 20 + [1e-6] * 50)
    assert mode in message and '"exact"' in message and "step 25" in message


def test_nothing_is_said_of_healthy_runs_warm_ups_or_other_modes():
    assert not fine_tune("plus", [1e-3] * 50)
    assert not fine_tune("plus", [1e-9 * step for step in range(1, 50)])
    assert not fine_tune("exact", [1e-3] * 20 + [1e-6] * 50)
    assert not fine_tune("bf16", [1e-6] * 50)


def _beside_definition(stage, mode, zero):
    interval = {} if mode == "stock" else {"metrics_interval": 3}
    engine = toy.engine(stage, mode, zero=zero, params=interval, gradient_clipping=0.5)
    oracle = toy.oracle_for(engine)
    for _ in range(3):
        toy.backward(engine)
        old, old_visible = toy.weights(engine), toy.visible(engine)
        for name, weight in oracle.weights.items():
            weight.copy_(old[name])
        oracle.step(toy.grads(engine), 0.5)
        found = stock_metrics.of_step(engine, engine.step)[1] if mode == "stock" else engine.step()
    update = [oracle.weights[name] - old[name] for name in oracle.weights]
    sides = old, toy.weights(engine), old_visible, toy.visible(engine)
    expected = by_definition(update, *([side[name] for name in oracle.weights] for side in sides))
    return found or engine.optimizer.metrics, {"step": 3, **expected}


@pytest.mark.parametrize(
    ("stage", "mode", "zero"),
    [
        (0, "plus", {}),
        (1, "bf16", {"parameter_alignment": True}),
        (2, "exact", toy.CPU_OFFLOAD),
        (2, "kahan", {}),
        (3, "fp32-moments", {"sub_group_size": 100}),
        (2, "stock", {}),
        (3, "stock", {}),
    ],
)
def test_every_rank_gets_the_metrics_of_the_whole_model(ranks, rank_device, stage, mode, zero):
    results = ranks(3).run(_beside_definition, stage, mode, zero)
    for found, expected in results:
        assert found == results[0][0]
        if rank_device != "cpu":  # with its gradients, one of the 871 updates may round the other way than fp64's
            for key in ("lost_updates", "lost_updates_visible"):
                assert found[key] == pytest.approx(expected[key], abs=1.5 / 871)
                expected[key] = found[key]
        assert found == pytest.approx(expected, rel=5e-3)
        assert found["param_norm"] == pytest.approx(expected["param_norm"], rel=1e-6)


def _of_a_pipeline(stage):
    engine = pipeline(2, stage, "plus", params={"metrics_interval": 1})
    train_pipeline(engine, 1)
    return engine.optimizer.metrics["param_norm"], toy.weights(engine)


@pytest.mark.parametrize("stage", [0, 1])
def test_a_pipelines_tied_weight_counts_once(ranks, stage):
    (norm, first), (_, second) = ranks(2).run(_of_a_pipeline, stage)
    assert norm == pytest.approx(torch.cat([w.flatten() for w in (first | second).values()]).norm().item(), rel=1e-6)


def _with_and_without():
    measured, plain = toy.engine(2, params={"metrics_interval": 2}), toy.engine(2)
    toy.train(measured, 3), toy.train(plain, 3)
    assert_same_bits(toy.everything(measured), toy.everything(plain))
    measured.module.norm.bias.register_hook(lambda grad: grad * torch.inf)
    toy.train(measured, 1)
    return measured.optimizer.metrics["step"], plain.optimizer.metrics


def test_measuring_changes_no_bit_and_leaves_out_a_skipped_step(ranks):
    assert ranks(2).run(_with_and_without) == [(2, None)] * 2


# What DeepSpeed's monitor calls of the wandb library, which would otherwise want an account.
_WANDB = """
import json, pathlib
def init(**_): pass
def log(data, step, **_):
    with open(pathlib.Path(__file__).with_suffix(".log"), "a") as file:
        print(json.dumps([step, data]), file=file)
"""


def _monitored(folder):
    place = {"enabled": True, "output_path": str(folder)}
    monitors = {"csv_monitor": {**place, "job_name": "csv"}, "tensorboard": {**place, "job_name": "board"}}
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.delitem(sys.modules, "wandb", raising=False)
        engine = toy.engine(2, params={"metrics_interval": "2"}, wandb={"enabled": True}, **monitors)
        toy.train(engine, 5)
        sys.modules.pop("wandb", None)
    return engine.optimizer.metrics


def test_the_metrics_reach_csv_tensorboard_and_wandb(ranks, tmp_path):
    (tmp_path / "wandb.py").write_text(_WANDB)
    last = ranks(2).run(_monitored, tmp_path)[0]
    board = EventAccumulator(str(tmp_path / "board")).Reload()
    logged = [json.loads(line) for line in (tmp_path / "wandb.log").read_text().splitlines()]
    assert set(last) == {"step", *NAMES}
    for name in NAMES:
        rows = list(csv.reader((tmp_path / "csv" / f"Train_Collage_{name}.csv").read_text().splitlines()))
        assert [row[0] for row in rows] == ["step", "32", "64"]  # DeepSpeed's axis counts samples
        assert float(rows[-1][1]) == last[name]
        assert board.Scalars(f"Train/Collage/{name}")[-1].value == pytest.approx(last[name])
        assert [64, {f"Train/Collage/{name}": last[name]}] in logged
