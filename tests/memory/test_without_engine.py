"""Plans for one device, DDP and FSDP2. `pytest -s` prints each ratio to a real job's peak."""

import gc

import pytest
import torch
import transformers

from support import families, host_memory, second_device
from support import without_engine as jobs

WIDER = {"hidden_size": 128, "intermediate_size": 320, "head_dim": 32, "num_hidden_layers": 4}
FSDP = """distributed_type: FSDP
mixed_precision: bf16
num_processes: 2
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP
"""


@pytest.fixture
def yaml(tmp_path):
    def write(text):
        (path := tmp_path / "accelerate.yaml").write_text(text)
        return path

    return write


def _peak(folder, layout, mode, dtype, settings, length, accumulation, lora_rank, fsdp):
    """Over the second step. FSDP2 runs on the simulated device, and the others on the CPU, which has autocast."""
    gc.collect()
    peaks, before = [], second_device.live() if jobs.is_simulated() else 0
    meter = None if jobs.is_simulated() else host_memory.Meter()

    class Watch(transformers.TrainerCallback):
        def on_step_end(self, *_, **__):
            peaks.append(meter.peak() if meter else torch.ops.sim.counts()[1] - before)
            if not meter:
                torch.ops.sim.forget_peak()

    config = transformers.AutoConfig.for_model(**settings)
    model = transformers.AutoModelForCausalLM.from_config(
        config, dtype=torch.float32 if dtype == "fp32" else torch.bfloat16
    )
    if lora_rank:
        import peft

        model = peft.get_peft_model(model, peft.LoraConfig("CAUSAL_LM", r=lora_rank, target_modules="all-linear"))
    run = {"gradient_accumulation_steps": accumulation, "max_steps": 2, "save_strategy": "no"}
    job = jobs.trainer(folder, layout, mode, model, {"callbacks": [Watch]}, fsdp, optim="adamw_torch_fused", **run)
    job.train_dataset = [
        dict.fromkeys(("input_ids", "labels"), row) for row in torch.randint(3, 290, (32, length)).tolist()
    ]
    job.train()
    return peaks[-1]


@pytest.mark.slow
@pytest.mark.cpu_only(reason="it counts CPU tensors")
@pytest.mark.parametrize(
    ("layout", "mode", "length", "accumulation", "lora_rank", "fsdp"),
    [
        ("one", None, 64, 1, 0, {}),
        ("one", "compact8", 8, 1, 0, {}),
        ("one", "exact", 64, 1, 8, {}),
        ("one", "compact8 fp32", 64, 1, 0, {}),
        ("fsdp2", "exact fp32", 8, 1, 0, {}),
        ("ddp", None, 8, 2, 0, {}),
        ("ddp", "compact7", 64, 2, 0, {}),
        ("fsdp2", None, 8, 1, 0, {}),
        ("fsdp2", "compact8", 4, 1, 0, {}),
        ("fsdp2", "compact8", 8, 2, 0, {}),
        ("fsdp2", "exact", 8, 1, 0, {"reshard_after_forward": False}),
        ("fsdp2", "exact", 8, 1, 0, {"cpu_offload": True}),
        ("fsdp2", "exact", 8, 1, 8, {}),
    ],
)
def test_the_planned_peak_is_within_five_percent_of_a_trainers(
    ranks, planned, saved, yaml, tmp_path, layout, mode, length, accumulation, lora_rank, fsdp
):
    mode, _, dtype = mode.partition(" ") if mode else (None, "", "fp32")
    settings = families.settings("llama", **WIDER, attn_implementation="eager")
    flags = ["--micro-batch", 2, "--seq-len", length, "--accumulation", accumulation, "--mode", mode or "fp32-master"]
    flags += ["--lora-rank", lora_rank] * bool(lora_rank) + ["--offload"] * fsdp.get("cpu_offload", False)
    flags += ["--dtype", dtype] * bool(mode and dtype)
    if layout == "fsdp2":
        flags += ["--config", yaml(f"{FSDP}  fsdp_reshard_after_forward: {fsdp.get('reshard_after_forward', True)}")]
    else:
        flags += ["--backend", "ddp", "--gpus", jobs.RANKS[layout]]
    plan = planned("--model", saved(settings), "--attention", "eager", *flags)
    host_memory.library()
    pool = ranks(jobs.RANKS[layout], second_device=layout == "fsdp2")
    measured = max(pool.run(_peak, tmp_path, layout, mode, dtype, settings, length, accumulation, lora_rank, fsdp))
    tensors = plan["peak_bytes"] - plan["parts"]["runtime"]
    print(f"{layout} {mode} {fsdp}: {tensors / measured:.3f} at {plan['moment']}")
    assert tensors == pytest.approx(measured, rel=0.05)


@pytest.mark.parametrize(
    ("text", "backend", "gpus"),
    [
        ("distributed_type: NO\nnum_processes: 4\n", "ddp", 1),  # YAML reads this NO as false
        ("distributed_type: MULTI_GPU\nnum_processes: 4\nmixed_precision: bf16\n", "ddp", 4),
        (FSDP, "fsdp2", 2),
    ],
)
def test_accelerates_yaml_gives_the_plan_of_the_flags(planned, command, yaml, monkeypatch, text, backend, gpus):
    monkeypatch.setenv("DS_COLLAGE", "compact8")
    model = "--model", "llama-tiny", "--seq-len", 16
    from_file, from_flags = (
        planned(*model, "--config", yaml(text)),
        planned(*model, "--backend", backend, "--gpus", gpus),
    )
    assert (from_file["backend"], from_file["mode"], from_file["modes"]) == (backend, "compact8", from_flags["modes"])
    share = from_file["parameters"] / (gpus if backend == "fsdp2" else 1)
    for mode, lasting in {"compact8": 6, "fp32-master": 12}.items():
        parts = from_file["modes"][mode]["parts"]
        assert parts["weights"] + parts["moments"] + parts["delta_or_master"] == pytest.approx(lasting * share, abs=2)
    assert "needs a DEEPSPEED job" in command("convert-config", yaml(text))[2]


def test_an_fp32_model_has_the_modes_moments_and_fp16_mixed_precision_needs_one(planned, command, yaml):
    flags = "--model", "llama-tiny", "--seq-len", 16, "--mode", "exact", "compact8", "compact7"
    plan = planned(*flags, "--backend", "fsdp2", "--gpus", 2, "--dtype", "fp32")
    assert plan["modes"] == planned(*flags, "--config", yaml(FSDP.replace("bf16", "fp16")))["modes"]
    for mode, lasting in {"exact": 10, "compact8": 7, "compact7": 6}.items():
        parts = plan["modes"][mode]["parts"]
        expected = pytest.approx(lasting * plan["parameters"] / 2, abs=2)
        assert parts["weights"] + parts["moments"] + parts["delta_or_master"] == expected
    assert "without DeepSpeed" in command("plan", *flags, "--dtype", "fp32")[2]


def test_replicas_hold_a_larger_share(planned, yaml):
    flags = "--model", "llama-tiny", "--seq-len", 16, "--config"
    replicated = FSDP + "parallelism_config:\n  parallelism_config_dp_replicate_size: 4\n"
    assert planned(*flags, yaml(replicated), "--gpus", 8)["parts"] == planned(*flags, yaml(FSDP))["parts"]


def test_the_advice_for_ddp_names_flags_that_fit(planned):
    flags = "--model", "gpt-1.3b", "--seq-len", 16, "--gpus", 8, "--gpu-memory", "8GB"
    advice = planned(*flags, "--backend", "ddp", "--mode", "compact7")["advice"]
    assert advice["flags"] == ["--backend", "fsdp2"] and planned(*flags, "--mode", "compact7", *advice["flags"])["fits"]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (FSDP.replace("  fsdp_version: 2\n", ""), [], "Set fsdp_version: 2"),
        (FSDP + "fsdp_offload_params: true", [], "'fsdp_offload_params' is unknown or misplaced"),
        (FSDP + "  offload_params: true", [], "'offload_params' is unknown or misplaced"),
        (FSDP + "  fsdp_reshard_after_forward: FULL_SHARD", [], "must be true or false"),
        (FSDP.replace("distributed_type: FSDP", "compute_environment: x"), [], "Set that to FSDP"),
        (FSDP, ["--zero", 2], "--zero is for DeepSpeed"),
        (FSDP, ["--backend", "deepspeed"], "which is not for DeepSpeed"),
        (FSDP, ["--backend", "ddp", "--offload"], "--offload needs --backend fsdp2"),
    ],
)
def test_what_cannot_be_planned_is_refused_with_the_cause(command, yaml, text, flags, message):
    status, _, error = command("plan", "--model", "llama-tiny", "--config", yaml(text), *flags)
    assert status == 1 and message in error
