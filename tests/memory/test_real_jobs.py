"""The plan against the peak of real Trainer jobs, by torch's own allocator. `pytest -s` prints each ratio."""

import gc
import json
from pathlib import Path

import deepspeed
import pytest
import torch
import transformers
from deepspeed.runtime.sequence_parallel.ulysses_sp import UlyssesSPAttentionHF

from ds_collage.training import architectures, job, models, runtime, settings
from ds_collage.training.memory_use import live_tensor_bytes
from ds_collage.training.options import Options
from support import families, host_memory, second_device
from support.trainer import AUTO, forget_earlier_cases

pytestmark = [pytest.mark.slow, pytest.mark.cpu_only(reason="it counts CPU tensors")]
STAGE3 = dict.fromkeys(("stage3_prefetch_bucket_size", "stage3_param_persistence_threshold"), "auto")


def trainer_peak(folder, model_settings, ds_config, samples, length, accumulation, checkpointing, lora_rank):
    """Over the second step, in which ZeRO-3 prefetches and stock AdamW has its state."""
    forget_earlier_cases()
    meter, peaks, stock_linear = host_memory.Meter(), [], torch.nn.functional.linear

    class Watch(transformers.TrainerCallback):
        def on_step_end(self, *_, **__):
            peaks.append(meter.peak())

    arguments = transformers.TrainingArguments(
        str(folder),
        deepspeed=json.loads(ds_config.read_text()),
        use_cpu=True,
        bf16=True,
        max_steps=2,
        per_device_train_batch_size=samples,
        gradient_accumulation_steps=accumulation,
        gradient_checkpointing=checkpointing,
        save_strategy="no",
        report_to=[],
        disable_tqdm=True,
    )
    maker = getattr(transformers, f"AutoModelFor{families.FAMILIES[model_settings['model_type']][0]}")
    model = maker.from_config(transformers.AutoConfig.for_model(**model_settings), dtype=torch.bfloat16)
    if lora_rank:
        import peft

        model = peft.get_peft_model(model, peft.LoraConfig("CAUSAL_LM", r=lora_rank, target_modules="all-linear"))
    data = [dict.fromkeys(("input_ids", "labels"), row.tolist()) for row in torch.randint(3, 290, (64, length))]
    transformers.Trainer(model, arguments, train_dataset=data, callbacks=[Watch()]).train()
    forget_earlier_cases()
    torch.nn.functional.linear = stock_linear  # which zero.Init replaces for good
    return peaks[-1]


def flags_for(samples, length, accumulation, checkpointing, lora_rank):
    flags = ["--micro-batch", samples, "--seq-len", length, "--accumulation", accumulation]
    return flags + ["--activation-checkpointing"] * checkpointing + ["--lora-rank", lora_rank] * bool(lora_rank)


WIDER = {"hidden_size": 128, "intermediate_size": 320, "head_dim": 32}
JOBS = {
    "dense, stock": ("llama", WIDER, {"stage": 2, "reduce_bucket_size": "auto"}, None, (1, 16, 1, False, 0)),
    "dense, two buckets": (
        "llama",
        WIDER,
        {"stage": 2, "reduce_bucket_size": 2e5, "overlap_comm": True},
        "compact7",
        (1, 64, 2, False, 0),
    ),
    "dense, stage 1": ("llama", WIDER, {"stage": 1, "reduce_bucket_size": "auto"}, "exact", (1, 16, 2, False, 0)),
    "dense, fp32 sums": (
        "llama",
        WIDER,
        {"stage": 2, "reduce_bucket_size": "auto"},
        "compact7",
        (1, 16, 3, False, 0),
        {"data_types": {"grad_accum_dtype": "fp32"}},
    ),
    "dense, stock's bf16 flags": (
        "llama",
        WIDER,
        {"stage": 2, "reduce_bucket_size": "auto"},
        None,
        (1, 16, 1, False, 0),
        {"bf16": {"enabled": True, "bf16_master_weights_and_grads": True, "bf16_optimizer_states": True}},
    ),
    "LoRA on experts": ("qwen3_moe", {}, {"stage": 2, "reduce_bucket_size": "auto"}, "exact", (2, 64, 1, False, 4)),
    "experts": ("mixtral", {}, {"stage": 3, "reduce_bucket_size": "auto", **STAGE3}, "exact", (2, 64, 2, True, 0)),
    "encoder-decoder": (
        "t5",
        {},
        {"stage": 3, "reduce_bucket_size": "auto", **STAGE3, "stage3_max_live_parameters": 3e4}
        | {"stage3_max_reuse_distance": 0},
        None,
        (1, 48, 1, False, 0),
    ),
    "LoRA": ("llama", WIDER, {"stage": 3, "reduce_bucket_size": "auto", **STAGE3}, "exact", (2, 64, 1, False, 8)),
    "LoRA, recomputed": (
        "llama",
        WIDER,
        {"stage": 3, "reduce_bucket_size": "auto", **STAGE3, "max_live_parameters": 0, "max_reuse_distance": 0},
        None,
        (1, 64, 1, True, 8),
    ),
}


@pytest.mark.parametrize("name", JOBS)
def test_the_planned_peak_is_within_five_percent_of_a_trainers(ranks, planned, saved, tmp_path, name):
    family, changes, zero, mode, batch, *more = JOBS[name]
    model_settings, asked = families.settings(family, **changes), {"collage": {"mode": mode}} if mode else {}
    config = saved({**AUTO, "bf16": {"enabled": "auto"}, "zero_optimization": zero, **asked, **dict(*more)})
    result = planned("--model", saved(model_settings), "--config", config, "--gpus", 2, *flags_for(*batch))
    host_memory.library()
    measured = max(ranks(2).run(trainer_peak, tmp_path, model_settings, config, *batch))
    tensors = result["peak_bytes"] - result["parts"]["runtime"]
    print(f"{name}: {tensors / measured:.3f} at {result['moment']}")
    assert (result["mode"], tensors) == (mode or "fp32-master", pytest.approx(measured, rel=0.05))


def _our_loops_peak(path, tp, pp):
    meter, model = host_memory.Meter(), models.Model(models.find(str(path)).config, None, whole=True)
    options = Options(Path(), mode="light", tp=tp if tp > 1 else None, pp=pp, zero=1, micro_batch=2, accumulation=4)
    with job.Job(model, settings.ds_config(options, model.config), options, only_own_part=True) as running:
        for _ in range(2):
            meter.peak()
            running.step(architectures.synthetic_batch(model.config, model.task, running.batch_size, 128))
    return meter.peak()


@pytest.mark.parametrize(("tp", "pp", "vocabulary"), [(2, 1, 300), (1, 2, 300), (1, 2, 8000)])
def test_so_is_that_of_tensor_and_pipeline_parallelism(ranks, planned, saved, tp, pp, vocabulary):
    model = saved(
        families.settings("gpt_neox", num_hidden_layers=8, use_parallel_residual=False, vocab_size=vocabulary)
    )
    layout = "--gpus", 2, "--tp", tp, "--pp", pp, "--zero", 1, "--micro-batch", 2, "--seq-len", 128, "--accumulation", 4
    result = planned("--model", model, "--mode", "light", *layout)
    host_memory.library()
    measured = max(ranks(2).run(_our_loops_peak, model, tp, pp))
    assert result["peak_bytes"] - result["parts"]["runtime"] == pytest.approx(measured, rel=0.05)


def _sequence_parallel_peak(model_settings, config, length):
    meter = host_memory.Meter()
    model = transformers.AutoModelForCausalLM.from_config(transformers.AutoConfig.for_model(**model_settings))
    mpu = UlyssesSPAttentionHF.register_with_transformers(
        model, "sdpa", sequence_parallel_size=2, micro_batch_size=1, seq_length=length, seq_length_is_variable=False
    )
    engine = deepspeed.initialize(
        model=model.bfloat16(), optimizer=torch.optim.AdamW(model.parameters()), config=config, mpu=mpu
    )[0]
    tokens, positions = torch.randint(3, 290, (1, length // 2)), torch.arange(length).view(2, 1, -1)[engine.global_rank]
    for _ in range(2):
        meter.peak()
        engine.backward(engine(tokens, position_ids=positions, labels=tokens, use_cache=False).loss)
        engine.step()
    return meter.peak()


def test_so_is_that_of_sequence_parallelism(ranks, planned, saved):
    model_settings = families.settings("llama", **WIDER)
    config = {"train_micro_batch_size_per_gpu": 1, "bf16": {"enabled": True}, "collage": {"mode": "exact"}}
    config |= {"zero_optimization": {"stage": 2, "reduce_bucket_size": 16384}, "sequence_parallel_size": 2}
    result = planned("--model", saved(model_settings), "--config", saved(config), "--gpus", 2, "--seq-len", 1024)
    host_memory.library()
    pool = ranks(2)
    measured = max(pool.run(_sequence_parallel_peak, model_settings, config, 1024))
    pool.kill()  # Ulysses keeps its groups and its attention function for good
    tensors = result["peak_bytes"] - result["parts"]["runtime"]
    print(f"sequence parallelism: {tensors / measured:.3f}")
    assert tensors == pytest.approx(measured, rel=0.05)


def _on_each_side(model_settings, config):
    """The device's peak in the second step, and what the host then holds."""
    gc.collect()
    device_before, before = second_device.live(), live_tensor_bytes()
    rounding_before = deepspeed.get_accelerator().bytes_lost_to_rounding()
    model = transformers.AutoModelForCausalLM.from_config(transformers.AutoConfig.for_model(**model_settings))
    optimizer = torch.optim.AdamW((model := model.bfloat16()).parameters())
    engine = deepspeed.initialize(model=model, optimizer=optimizer, config=config)[0]
    tokens = torch.randint(3, 290, (1, 8)).to(engine.device)
    for _ in range(2):
        standing = second_device.live() - device_before
        with second_device.counted() as counts:
            for _ in range(2):
                engine.backward(engine(tokens, labels=tokens, use_cache=False).loss)
                engine.step()
    host = live_tensor_bytes() - before - (second_device.live() - device_before)
    host += deepspeed.get_accelerator().bytes_lost_to_rounding() - rounding_before
    runtime.free_engine(engine)
    return standing + counts.peak, host


@pytest.mark.parametrize("mode", ["compact7", None])
@pytest.mark.parametrize(("stage", "parameters_too"), [(2, False), (3, False), (3, True)])
def test_offload_is_planned_on_the_device_and_on_the_host(ranks, planned, saved, stage, parameters_too, mode):
    model_settings = families.settings("llama", **WIDER, num_hidden_layers=6, attn_implementation="eager")
    zero = {"stage": stage, "reduce_bucket_size": 16384, "offload_optimizer": {"device": "cpu"}}
    zero |= {"offload_param": {"device": "cpu"}} if parameters_too else {}
    zero |= {"stage3_param_persistence_threshold": 1000} if stage == 3 else {}
    config = {"train_micro_batch_size_per_gpu": 1, "gradient_accumulation_steps": 2, "bf16": {"enabled": True}}
    config |= {
        "zero_optimization": zero,
        "zero_force_ds_cpu_optimizer": False,
        "collage": {"mode": mode} if mode else False,
    }
    result = planned("--model", saved(model_settings), "--config", saved(config), "--gpus", 2, "--seq-len", 8)
    device, host = map(max, zip(*ranks(2, second_device=True).run(_on_each_side, model_settings, config), strict=True))
    ratios = (result["peak_bytes"] - result["parts"]["runtime"]) / device, result["host_bytes"] / host
    print(f"offload, stage {stage}, {mode}: {ratios[0]:.3f} on the device, {ratios[1]:.3f} on the host")
    assert ratios == pytest.approx((1, 1), abs=0.05)
