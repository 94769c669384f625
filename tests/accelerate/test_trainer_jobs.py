"""DS_COLLAGE in the Trainer without DeepSpeed: on one device, under DDP and under FSDP2."""

import contextlib
import gc
import io

import pytest
import torch
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from transformers import TrainerCallback

from ds_collage import CollageAdamW
from support import second_device
from support import trainer as with_engine
from support import without_engine as jobs

LAYOUTS = ["one", "ddp", "fsdp2"]
WIDER = {"hidden_size": 128, "intermediate_size": 512, "num_hidden_layers": 8}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_weights_move_as_in_the_fp32_job_and_replicas_stay_equal(ranks, tmp_path, layout, dtype):
    pool, run = jobs.pool(ranks, layout), {"max_steps": 20, "save_strategy": "no", "config": {"hidden_size": 128}}
    stock = pool.run(jobs.run, tmp_path, layout, None, (dtype, torch.float32), **run)[0]
    ours = pool.run(jobs.run, tmp_path, layout, "compact8", dtype, **run)
    assert (stock["optimizer"], ours[0]["optimizer"], ours[0]["warnings"]) == ("AdamW", "CollageAdamW", [])
    error = jobs.movement_error(ours[0]["weights"], stock["weights"], jobs.start(dtype=dtype, hidden_size=128))
    print(f"{layout} from {dtype}: movement off by {error:.3f}")
    assert error < 0.05
    jobs.assert_same(ours[0], ours[-1])
    for key, tolerance in {"learning_rate": 0, "grad_norm": 0.02}.items():
        assert [entry[key] for entry in ours[0]["log"]] == pytest.approx([e[key] for e in stock["log"]], rel=tolerance)


def _bytes_per_parameter(folder, layout, mode, dtype):
    """What the device holds just after an update, the most before the first forward, and the start-up line."""
    gc.collect()
    seen, model = {}, jobs.llama(dtype, **WIDER)
    count, before = sum(param.numel() for param in model.parameters()), second_device.live()

    class Watch(TrainerCallback):
        def on_train_begin(self, *_, **__):
            seen["start"] = (torch.ops.sim.counts()[1] - before) / count

        def on_optimizer_step(self, *_, **__):
            seen["held"] = (second_device.live() - before) / count

    torch.ops.sim.forget_peak()
    # Without this DDP keeps a copy of the gradients in its buckets, with any optimizer.
    job = jobs.trainer(folder, layout, mode, model, {"callbacks": [Watch]}, max_steps=2, save_strategy="no")
    if layout == "ddp":
        job.accelerator.ddp_handler.gradient_as_bucket_view = True
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        job.train()
    return seen["held"], seen["start"], printed.getvalue()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    ("layout", "mode"), [("one", "exact"), ("one", "compact7"), *((layout, "compact8") for layout in LAYOUTS)]
)
def test_a_rank_holds_the_modes_bytes_or_its_share_and_says_so(ranks, tmp_path, layout, mode, dtype):
    held, at_start, line = jobs.pool(ranks, layout).run(_bytes_per_parameter, tmp_path, layout, mode, dtype)[0]
    print(f"{layout} in {mode} from {dtype}: {held:.2f} bytes per parameter, and at most {at_start:.2f} at the start")
    in_bf16, in_fp32 = {"exact": (12, 14), "compact8": (8, 11), "compact7": (7, 10)}[mode]
    size = in_fp32 if dtype == torch.float32 else in_bf16
    assert held == pytest.approx(size / (2 if layout == "fsdp2" else 1), rel=0.03)
    # Without FSDP2 the Trainer has moved the model to the device as it was loaded, and DDP adds its buckets.
    assert at_start < dtype.itemsize * {"one": 1.1, "ddp": 4, "fsdp2": 1.1}[layout]
    stock = "fp32" if dtype == torch.float32 or layout == "fsdp2" else "bf16"
    assert line.count("ds-collage: ") == 1 and f"torch's AdamW on {stock} weights" in line
    assert f" {size} bytes per parameter instead of {16 if stock == 'fp32' else 8}," in line
    assert (f"--dtype bfloat16), and it takes {in_bf16} bytes, which saves" in line) == (dtype == torch.float32)


def _mixed():
    model = jobs.llama(torch.bfloat16, tie_word_embeddings=True)
    torch.nn.init.normal_(model.model.layers[0].input_layernorm.float().weight)
    return model


def _after_start(folder, **fsdp):
    model = _mixed()
    if fsdp.get("cpu_ram_efficient_loading") and torch.distributed.get_rank():
        for param in model.parameters():
            param.detach().add_(1)
    job = jobs.trainer(folder, "fsdp2", "exact", model, fsdp=fsdp, max_steps=1, learning_rate=0.0, save_strategy="no")
    job.train()
    return jobs.snapshot(model, job.optimizer)["weights"], {param.dtype for param in model.parameters()}


@pytest.mark.parametrize("fsdp", [{"activation_checkpointing": True}, {"cpu_ram_efficient_loading": True}])
def test_fsdp2_shards_a_bf16_model_as_it_is_and_keeps_every_bit_of_its_fp32_parameters(ranks, tmp_path, fsdp):
    for weights, dtypes in jobs.pool(ranks, "fsdp2").run(_after_start, tmp_path, **fsdp):
        assert torch.equal(jobs.flat(weights), jobs.flat(dict(_mixed().named_parameters())))
        assert dtypes == {torch.bfloat16}


def _with_adapters(folder, layout, mode, resume=None):
    from peft import LoraConfig, get_peft_model

    model = get_peft_model(jobs.llama(torch.bfloat16), LoraConfig(r=4, target_modules=["q_proj"]))
    job = jobs.trainer(folder, layout, mode, model, learning_rate=1e-3)
    job.train(resume_from_checkpoint=resume)
    dtypes = {param.dtype for param in model.parameters() if param.requires_grad}
    return jobs.snapshot(model, job.optimizer) | {"dtypes": dtypes}


@pytest.mark.parametrize("layout", ["one", "fsdp2", "fsdp2-full"])
def test_adapters_stay_in_fp32_resume_and_export(ranks, command, tmp_path, layout):
    pool = jobs.pool(ranks, layout)
    stock = pool.run(_with_adapters, tmp_path / "stock", layout, None)[0]
    ours = pool.run(_with_adapters, tmp_path, layout, "compact8")[0]
    assert ours["dtypes"] == {torch.float32} and ours["optimizer"] == "CollageAdamW"
    torch.testing.assert_close(ours["weights"], stock["weights"], rtol=0, atol=2e-5)
    resumed = pool.run(_with_adapters, tmp_path / "again", layout, "compact8", str(tmp_path / "checkpoint-2"))[0]
    jobs.assert_same(resumed, ours)
    assert command("export", tmp_path / "checkpoint-4", tmp_path / "out", "--adapter")[0] == 0
    for name, weight in load_file(tmp_path / "out" / "adapter_model.safetensors").items():
        assert torch.equal(weight, ours["weights"][name.replace(".weight", ".default.weight")])


def _refusal(folder, layout, **changes):
    with pytest.raises(ValueError) as error:
        jobs.trainer(folder, layout, "compact8", **changes).train()
    return str(error.value)


@pytest.mark.parametrize(
    ("layout", "changes", "remedy"),
    [
        ("one", {"optim": "adafactor"}, 'optim="adamw_torch"'),
        ("fsdp2", {"fsdp": {"version": 1}}, "fsdp_version: 2"),
    ],
)
def test_what_cannot_work_is_refused_with_the_flag_to_change(ranks, tmp_path, layout, changes, remedy):
    assert all(remedy in message for message in jobs.pool(ranks, layout).run(_refusal, tmp_path, layout, **changes))


def test_metrics_reach_the_log_and_tensorboard(ranks, tmp_path):
    run = {"report_to": ["tensorboard"], "logging_steps": 2, "save_strategy": "no"}
    log = jobs.pool(ranks, "one").run(jobs.run, tmp_path, "one", "exact", torch.bfloat16, **run)[0]["log"]
    for entry in log:
        assert entry["collage/edq"] == pytest.approx(entry["collage/update_norm"], rel=1e-3)
        assert entry["collage/lost_updates_visible"] > 0.5 and entry["collage/skipped_steps"] == 0
    events = EventAccumulator(str(next(tmp_path.rglob("events.*")).parent)).Reload().Scalars("train/collage/edq")
    assert [(event.step, event.value) for event in events] == [
        (step, pytest.approx(entry["collage/edq"])) for step, entry in zip((2, 4), log, strict=True)
    ]


@pytest.mark.parametrize(("collage", "measured"), [({}, 8), ({"metrics_interval": 4}, 2), ({"metrics_interval": 0}, 0)])
def test_an_engines_metrics_reach_the_log_too(ranks, tmp_path, collage, measured):
    log = ranks(1).run(with_engine.run_trainer, tmp_path, 2, "key", collage=collage)[0]["log"]
    assert sum("collage/edq" in entry for entry in log) == measured and log[-1]["collage/skipped_steps"] == 0


def test_the_scripts_own_optimizer_keeps_its_mode_and_its_files(ranks, tmp_path):
    made = {"optimizer_cls_and_kwargs": (CollageAdamW, {"lr": 1e-5, "mode": "compact7", "metrics_interval": 2})}
    pool, run = jobs.pool(ranks, "one"), {"dtype": torch.bfloat16, "made": made}
    asked = pool.run(jobs.run, tmp_path, "one", "exact", **run)[0]
    assert "the script's own CollageAdamW has 'compact7'" in asked["warnings"][0]
    without_variable = pool.run(
        jobs.run, tmp_path / "on", "one", None, resume=tmp_path / "checkpoint-2", max_grad_norm=0, **run
    )
    assert "collage/edq" in without_variable[0]["log"][-1]
    assert {int(value) for key, value in without_variable[0]["state"].items() if key.endswith("/step")} == {4}
    assert not without_variable[0]["warnings"]


def _evaluating_and_training_twice(folder, layout, mode):
    job = jobs.trainer(folder, layout, mode, save_strategy="no", learning_rate=1e-4)
    job.evaluate()
    job.train()
    job.train()
    return jobs.snapshot(job.model, job.optimizer)


@pytest.mark.parametrize("layout", ["one", "fsdp2"])
def test_a_trainer_may_evaluate_first_and_train_twice(ranks, tmp_path, layout):
    stock, ours = (
        jobs.pool(ranks, layout).run(_evaluating_and_training_twice, tmp_path, layout, m) for m in (None, "exact")
    )
    assert jobs.movement_error(ours[0]["weights"], stock[0]["weights"], jobs.start()) < 0.05
