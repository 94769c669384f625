"""The trace against what autograd really saves on a CPU. `pytest -s` prints each ratio."""

import gc

import pytest
import torch
import transformers

from ds_collage.memory import plan, zero_settings
from ds_collage.memory.layout import Layout
from ds_collage.memory.workload import Training, Workload
from ds_collage.training import architectures, model_config
from support import families, host_memory

SAMPLES, LENGTH = 2, 96
pytestmark = pytest.mark.cpu_only(reason="it counts CPU tensors")


def job_of(path, images=0, attention=None, **layout):
    config = model_config.find(str(path)).config
    workload = Workload(Training(config, attention=attention or config._attn_implementation, images=images))
    settings = zero_settings.of_the_built_in_loop(workload.hidden).settings
    return plan.PlannedJob(
        workload, Layout(**{"micro_batch": SAMPLES, "seq_len": LENGTH, **layout}), settings, "exact", 0
    )


def _batch(family, images):
    tokens = torch.randint(3, 90, (SAMPLES, LENGTH + 256 * images))
    if family == "whisper":
        return {"input_features": torch.randn(SAMPLES, 80, 200).bfloat16(), "labels": tokens}
    if not images:
        return {"input_ids": tokens, "labels": tokens}
    tokens[:, : 64 if family == "llava" else 256] = 299
    if family == "llava":
        return {"input_ids": tokens, "labels": tokens, "pixel_values": torch.randn(SAMPLES, 3, 112, 112).bfloat16()}
    patches, grid = torch.randn(SAMPLES * 1024, 1176).bfloat16(), torch.tensor([[1, 32, 32]] * SAMPLES)
    return {"input_ids": tokens, "labels": tokens, "pixel_values": patches, "image_grid_thw": grid}


def _really_held(family, checkpointing, images=0):
    """The parameters, and the bytes that live on after a forward pass."""
    config = transformers.AutoConfig.for_model(**families.settings(family))
    maker = getattr(transformers, f"AutoModelFor{families.FAMILIES[family][0]}")
    model = maker.from_config(config, dtype=torch.bfloat16).train()
    if checkpointing:
        options = {"use_reentrant": False, "preserve_rng_state": False}  # which is host memory
        architectures.checkpoint_activations(model, options)
    meter = host_memory.Meter()
    loss = model(**_batch(family, images), **({} if family == "bert" else {"use_cache": False})).loss
    gc.collect(), meter.peak()
    assert loss.requires_grad
    return sum(param.numel() for param in model.parameters()), meter.peak()


@pytest.fixture(scope="module")
def rank(ranks):
    host_memory.library()
    return ranks(1)


@pytest.mark.parametrize("checkpointing", [False, True])
@pytest.mark.parametrize("family", families.FAMILIES)
def test_parameters_are_exact_and_activations_those_that_autograd_saves(rank, saved, family, checkpointing):
    job = job_of(saved(families.settings(family)), activation_checkpointing=checkpointing)
    ((parameters, held),) = rank.run(_really_held, family, checkpointing)
    traced = plan.kept_for_backward(job)
    print(f"{family}, checkpointing {checkpointing}: {traced / held:.3f}")
    assert not job.workload.stages(job.layout)[0].part.caveats
    assert (job.workload.parameters, traced) == (parameters, pytest.approx(held, rel=0.02))


@pytest.mark.parametrize("family", ["llava", "qwen2_5_vl"])
def test_images_add_what_the_tower_saves(rank, saved, family):
    job = job_of(saved(families.settings(family)), images=1, seq_len=LENGTH + 256)
    ((_, held),) = rank.run(_really_held, family, False, 1)
    assert not job.workload.stages(job.layout)[0].part.caveats
    assert plan.kept_for_backward(job) == pytest.approx(held, rel=0.03)


@pytest.mark.parametrize(
    ("family", "changes"),
    [("llama", {}), ("mistral", {"sliding_window": 600}), ("gpt_oss", {}), ("t5", {}), ("mamba2", {})],
)
def test_the_limits_are_the_last_values_that_fit_also_beyond_a_sliding_window(saved, family, changes):
    job, capacity = job_of(saved(families.settings(family, **changes))), 200 << 20
    for setting in ("seq_len", "micro_batch"):
        found = plan.limit(job, capacity, setting)
        beyond = found + (32 if (family, setting) == ("mamba2", "seq_len") else 1)  # which pads to whole chunks
        assert plan.peak(job.changed(**{setting: found})).bytes <= capacity
        assert plan.peak(job.changed(**{setting: beyond})).bytes > capacity


def test_a_scan_over_many_tokens_is_extrapolated_from_few(saved):
    """Wide enough that in so few tokens the weights' gradients outweigh the activations."""
    job = job_of(saved(families.settings("mamba", hidden_size=768)), micro_batch=1)
    traced, long = (plan.peak(job.changed(seq_len=length)).parts["activations"] for length in (LENGTH, 100 * LENGTH))
    assert job.workload.stages(job.layout)[0].part.growth.longest_traced < LENGTH
    assert long == pytest.approx(100 * traced, rel=0.05)


def test_eager_attention_grows_with_the_square_and_flash_attention_does_not(saved):
    path = saved(families.settings("gpt_oss"))
    for attention, growth in ((None, 3.8), ("flash", 2)):
        short, long = (plan.kept_for_backward(job_of(path, 0, attention, seq_len=n)) for n in (8192, 16384))
        assert long / short == pytest.approx(growth, rel=0.03)
