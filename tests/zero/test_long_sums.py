"""A job that sums too many micro-batches in 16 bits is warned, with an engine or without."""

import pytest
import torch
from accelerate import Accelerator

from support import toy
from support import without_engine as jobs


def _engine(_folder, count, **settings):
    toy.engine(2, gradient_accumulation_steps=count, **settings)


def _engine_with_fp32_sums(folder, count):
    _engine(folder, count, data_types={"grad_accum_dtype": "fp32"})


def _accelerator(_folder, count):
    jobs.begin("one", "exact")
    model = torch.nn.Linear(4, 4).bfloat16()
    accelerator = Accelerator(mixed_precision="bf16", cpu=jobs.is_on_cpu(), gradient_accumulation_steps=count)
    accelerator.prepare(model, torch.optim.AdamW(model.parameters()))


def _trainer(folder, count):
    jobs.trainer(
        folder,
        "one",
        "exact",
        jobs.llama(torch.bfloat16),
        gradient_accumulation_steps=count,
        max_steps=1,
        save_strategy="no",
    ).train()


def _warnings_of(job, *arguments):
    with jobs.warnings_of_ours() as warned:
        job(*arguments)
    return {message for message in warned if "micro-batches" in message}


@pytest.mark.parametrize("job", [_engine, _engine_with_fp32_sums, _accelerator, _trainer])
def test_more_than_128_are_warned_of(ranks, tmp_path, job):
    few, many = (ranks(1).run(_warnings_of, job, tmp_path, count)[0] for count in (128, 129))
    assert not few and len(many) == (job is not _engine_with_fp32_sums)
    assert all("129 micro-batches" in message and "grad_accum_dtype" in message for message in many)


@pytest.mark.parametrize(
    ("count", "signal", "least", "most"),
    [(8, 0, 0.002, 0.005), (128, 0, 0.01, 0.02), (512, 0, 0.02, 0.04), (512, 1, 0.06, 0.09)],
)
def test_the_documented_errors_of_a_sum_in_bf16(count, signal, least, most):
    torch.manual_seed(0)
    grads = (torch.randn(count, 4096) + signal * torch.randn(4096)).bfloat16()
    error = (sum(grads) - grads.double().sum(0)).norm() / grads.double().sum(0).norm()
    print(f"{count} micro-batches, signal {signal}: {error:.4f}")
    assert least < error < most
