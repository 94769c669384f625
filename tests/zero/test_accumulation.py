"""Gradient accumulation at stages 1 and 2: the sums bit for bit, and the memory at the fullest moment of backward.

launch/test_releases.sh runs this file on every DeepSpeed release.
"""

import pytest
import torch

from ds_collage.training.memory_use import live_tensor_bytes
from support import toy
from support.oracle import assert_same_bits

MICRO_BATCHES = 4  # a power of two, so that scaling the loss rounds nothing
FP32 = {"data_types": {"grad_accum_dtype": "fp32"}}
LAYOUTS = {
    "one bucket": {},
    "gradients larger than the bucket": {"reduce_bucket_size": 100},
    "overlap": {"overlap_comm": True, "reduce_bucket_size": 200},
    "not contiguous": {"contiguous_gradients": False, "reduce_bucket_size": 200},
    "offload": {**toy.CPU_OFFLOAD, "reduce_bucket_size": 200},
}


def _averaged(grad):
    torch.distributed.all_reduce(grad := grad / torch.distributed.get_world_size())
    return grad


def _expected_sums(engine, stage, dtype):
    """Stage 1 reduces the sum of the micro-batches' gradients, and stage 2 sums their reductions."""
    plain, sums = toy.model().to(engine.device), {}
    plain.load_state_dict(engine.module.state_dict())
    for micro_step in range(MICRO_BATCHES):
        plain.zero_grad()
        (plain(toy.batch(engine, micro_step)) / MICRO_BATCHES).backward()
        for name, param in plain.named_parameters():
            sums[name] = sums.get(name, 0) + (_averaged(param.grad) if stage == 2 else param.grad).to(dtype)
    return {name: (total if stage == 2 else _averaged(total)).float().cpu() for name, total in sums.items()}


def _check_sums(stage, zero, in_fp32):
    engine = toy.engine(stage, zero=zero, gradient_accumulation_steps=MICRO_BATCHES, **(FP32 if in_fp32 else {}))
    for _ in range(2):
        expected = _expected_sums(engine, stage, torch.float32 if in_fp32 else torch.bfloat16)
        toy.backward(engine)
        assert_same_bits(toy.grads(engine), expected)
        engine.step()


@pytest.mark.parametrize("in_fp32", [False, True], ids=["bf16", "fp32"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("stage", [1, 2])
def test_the_sums_are_those_of_plain_pytorch_bit_for_bit(ranks, stage, layout, in_fp32):
    ranks(2).run(_check_sums, stage, LAYOUTS[layout], in_fp32)


def _fullest_moment(stage, zero, settings):
    """Bytes per parameter as the last gradient is about to be reduced, and as the first reduction has ended."""
    before, module, counts = live_tensor_bytes(), toy.model(width=128, depth=100), []
    count = sum(param.numel() for param in module.parameters())
    zero = zero | {"reduce_bucket_size": 1000}
    engine = toy.engine(stage, "compact7", module=module, zero=zero, gradient_accumulation_steps=3, **settings)
    toy.train(engine, 1)
    module.embedding.weight.register_hook(lambda _: counts.append(live_tensor_bytes()))
    copy, copied = engine.optimizer.copy_grads_in_partition, []

    def copy_and_count_once(*args):
        copy(*args)
        if not copied:
            copied.append(live_tensor_bytes())

    engine.optimizer.copy_grads_in_partition = copy_and_count_once
    toy.backward(engine)
    return (max(counts + copied) - before) / count


@pytest.mark.cpu_only(reason="an offloaded shard is a copy there")
@pytest.mark.parametrize(
    ("stage", "zero", "settings", "gradient"),
    [
        (2, {}, {}, 2 / 2),
        (2, {"overlap_comm": True}, {}, 2 / 2),
        (2, {"contiguous_gradients": False}, {}, 2 / 2),
        (2, toy.CPU_OFFLOAD, {}, 2 / 2),
        (2, {}, FP32, 4 / 2),
        (2, {}, FP32 | {"communication_data_type": "fp32"}, 4 / 2),
        (2, toy.CPU_OFFLOAD, FP32, 4 / 2),
        (1, {}, {}, 2),  # stage 1 keeps the whole gradient until the last micro-batch
        (1, {}, FP32, 4),
    ],
    ids=str,
)
def test_a_rank_holds_one_gradient_at_the_fullest_moment(ranks, stage, zero, settings, gradient):
    for used in ranks(2).run(_fullest_moment, stage, zero, settings):
        assert used == pytest.approx(2 + 3 / 2 + gradient, rel=0.03)
