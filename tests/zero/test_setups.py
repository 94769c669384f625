"""Offload, fp32 accumulation, fp32 parameters and the parallel layouts, each beside a reference."""

import deepspeed
import pytest
import torch
import transformers
from deepspeed.moe.layer import MoE
from deepspeed.ops.op_builder import AsyncIOBuilder
from deepspeed.runtime.sequence_parallel.ulysses_sp import UlyssesSPAttentionHF
from deepspeed.utils import safe_get_full_fp32_param, safe_get_full_grad, safe_set_full_grad
from torch import nn

from support import families, io_op, toy
from support.oracle import assert_same_bits, movement_error
from support.pipelines import pipeline, train_pipeline

FP32_ACCUMULATION = {"data_types": {"grad_accum_dtype": "fp32"}}


def _beside_resident(stage, zero, **settings):
    settings |= {"gradient_accumulation_steps": 2}
    resident, offloaded = toy.engine(stage, **settings), toy.engine(stage, zero=zero, **settings)
    toy.train(resident, 4), toy.train(offloaded, 4)
    assert_same_bits(toy.everything(offloaded), toy.everything(resident))
    assert float(offloaded.get_global_grad_norm()) == pytest.approx(float(resident.get_global_grad_norm()), rel=1e-5)
    return offloaded


def _offload(*args, **settings):
    return _beside_resident(*args, **settings).basic_optimizer.kernel


@pytest.mark.parametrize("settings", [{}, {"mode": "exact", **FP32_ACCUMULATION}])
@pytest.mark.parametrize(
    ("stage", "zero"),
    [
        (1, toy.CPU_OFFLOAD),
        (2, toy.CPU_OFFLOAD),
        (2, {"offload_optimizer": {"device": "cpu", "pin_memory": True}}),
        (3, {"offload_optimizer": {"device": "cpu", "pin_memory": True}}),
        (3, {**toy.CPU_OFFLOAD, "offload_param": {"device": "cpu"}}),
        (3, {"offload_param": {"device": "cpu"}}),
    ],
)
def test_cpu_offload_changes_no_bit(ranks, stage, zero, settings):
    assert "torch" not in ranks(2).run(_offload, stage, zero, **settings)


def _offload_with_clipping(stage):
    return toy.follow_oracle(toy.engine(stage, zero=toy.CPU_OFFLOAD, gradient_clipping=0.5))


@pytest.mark.parametrize("stage", [1, 2, 3])
def test_cpu_offload_follows_fp64_adamw_with_clipping(ranks, stage):
    assert max(ranks(2).run(_offload_with_clipping, stage)) < 5e-3


def _nvme(folder, params_too, settings):
    place = {"device": "nvme", "nvme_path": str(folder)}
    zero = {"offload_optimizer": {**place, "pipeline_read": True}, "sub_group_size": 600_000}
    if params_too:
        zero["offload_param"] = {**place, "buffer_size": 2_000_000, "max_in_cpu": 0}
    engine = _beside_resident(3, zero, width=1100, **settings)
    in_memory = sum(state["param_delta"].numel() for state in engine.basic_optimizer.state.values())
    assert in_memory < 10_000
    engine.save_checkpoint(folder / "saved")
    before = toy.everything(engine)
    toy.train(engine, 1)
    after = toy.everything(engine)
    engine.load_checkpoint(folder / "saved")
    assert_same_bits(toy.everything(engine), before)
    toy.train(engine, 1)
    assert_same_bits(toy.everything(engine), after)


@pytest.mark.skipif(not AsyncIOBuilder().is_compatible(), reason="needs libaio-dev")
@pytest.mark.parametrize(
    ("params_too", "settings"), [(False, {"mode": "exact"}), (True, {}), (False, toy.KINDS["fp16"] | toy.KINDS["sgd"])]
)
@pytest.mark.slow
def test_nvme_offload_changes_no_bit_and_resumes(ranks, cache, tmp_path, params_too, settings):
    ranks(2).run(io_op.load, io_op.write_sources(cache.mkdir(f"aio-{deepspeed.__version__}")), timeout=600)
    ranks(2).run(_nvme, tmp_path, params_too, settings)
    assert list(tmp_path.rglob("param_delta*.swp"))


class _Weighted(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(8, dtype=torch.bfloat16))

    def forward(self, factor):
        return (self.weight * factor).sum()


def _small_gradients_after_a_large_one(stage, zero):
    module = _Weighted()
    settings = {"zero": zero, "gradient_accumulation_steps": 256, **FP32_ACCUMULATION}
    engine = toy.engine(stage, module=module, groups=module.parameters(), **settings)
    for micro_step in range(256):
        if micro_step:
            engine.step()
        engine.backward(engine(2.0**-9 if micro_step else 1.0), scale_wrt_gas=False)
    total = safe_get_full_grad(module.weight).tolist()
    engine.step()
    stored = {t.dtype for shard, state in engine.basic_optimizer.state.items() for t in (shard, state["exp_avg"])}
    second_moment = deepspeed.utils.safe_get_full_optimizer_state(module.weight, "exp_avg_sq")
    return total, (second_moment / 1e-3).sqrt().tolist(), stored


@pytest.mark.parametrize("zero", [{}, toy.CPU_OFFLOAD])
@pytest.mark.parametrize("stage", [1, 2, 3])
def test_fp32_accumulation_reaches_the_kernel_unrounded(ranks, stage, zero):
    for total, seen_by_kernel, stored in ranks(1).run(_small_gradients_after_a_large_one, stage, zero):
        assert total == [1 + 255 / 512] * 8
        assert seen_by_kernel == pytest.approx(total, rel=1e-4)  # in bf16 it would be 1.5
        assert stored == {torch.bfloat16}


def _edited_gradient(stage, zero):
    engine = toy.engine(stage, module=toy.model(width=12), zero=zero)
    bias = engine.module.norm.bias
    toy.backward(engine)
    safe_set_full_grad(bias, torch.ones(12, device=engine.device))
    engine.step()
    return safe_get_full_fp32_param(bias).tolist()


@pytest.mark.parametrize(("stage", "zero"), [(2, {}), (2, toy.CPU_OFFLOAD), (3, {}), (3, toy.CPU_OFFLOAD)])
def test_a_gradient_set_by_the_user_is_the_one_applied(ranks, stage, zero):
    assert ranks(2).run(_edited_gradient, stage, zero)[0] == pytest.approx([-3e-3] * 12, rel=1e-3)


def _kept_in_fp32(zero):
    engine = toy.engine(3, zero=zero, data_types={"keep_in_fp32_modules": ["norm"]}, gradient_clipping=0.5)
    return toy.follow_oracle(engine), toy.visible(engine)["norm.weight"].dtype


@pytest.mark.parametrize("zero", [{}, toy.CPU_OFFLOAD])
def test_parameters_kept_in_fp32_beside_bf16_ones(ranks, zero):
    for error, dtype in ranks(2).run(_kept_in_fp32, zero):
        assert error < 5e-3
        assert dtype == torch.float32


def _pipeline_beside_stock(stage, settings):
    ours, stock = pipeline(2, stage, "plus", **settings), pipeline(2, 1, "stock", **settings)
    start = toy.weights(ours)
    assert train_pipeline(ours, 1) == pytest.approx(train_pipeline(stock, 1), rel=5e-3)
    train_pipeline(ours, 7), train_pipeline(stock, 7)
    assert movement_error(toy.weights(ours), toy.weights(stock), start) < 0.03
    return toy.weights(ours)["tied_modules.embedding.weight"]


@pytest.mark.parametrize(("size", "stage", "settings"), [(2, 0, {}), (2, 1, {}), (4, 1, {}), (4, 1, FP32_ACCUMULATION)])
def test_a_pipeline_with_tied_layers_matches_stock_adamw(ranks, size, stage, settings):
    tied = ranks(size).run(_pipeline_beside_stock, stage, settings)
    assert_same_bits(tied[0], tied[-1])


class _Experts(toy.Toy):
    def __init__(self):
        super().__init__()
        self.moe = MoE(13, nn.Linear(13, 13), num_experts=2, ep_size=2, use_rts=False, drop_tokens=False)

    def forward(self, tokens):
        x = self.embedding(tokens)
        x = self.norm(x + self.moe(self.layers[1](self.layers[0](x)))[0])
        return nn.functional.cross_entropy(self.head(x).float(), (tokens * 7 + 1) % toy.VOCABULARY)


def experts(stage, mode):
    torch.manual_seed(0)
    module = _Experts().bfloat16()
    return toy.engine(stage, mode, module=module, groups=list(module.parameters()), gradient_clipping=0.5)


def _experts_beside_stock(stage, folder):
    ours, stock = experts(stage, "plus"), experts(stage or 1, "stock")
    start = toy.weights(ours)
    toy.train(ours, 1), toy.train(stock, 1)
    norms = float(ours.get_global_grad_norm()), float(stock.get_global_grad_norm())
    assert norms[0] == pytest.approx(norms[1], rel=1e-5 if stage else 0.05)  # ZeRO averages the experts' norms
    toy.train(ours, 5), toy.train(stock, 5)
    assert movement_error(toy.weights(ours), toy.weights(stock), start) < 0.05
    ours.save_checkpoint(folder)
    resumed = experts(stage, "plus")
    resumed.load_checkpoint(folder)
    assert_same_bits(toy.everything(resumed), toy.everything(ours))


@pytest.mark.parametrize(("size", "stage"), [(2, 0), (2, 1), (4, 2)])
def test_expert_groups_match_stock_adamw_and_resume(ranks, size, stage, tmp_path):
    ranks(size).run(_experts_beside_stock, stage, tmp_path)


def _hpz_beside_stock(folder):
    zero = {"zero_hpz_partition_size": 2, "stage3_param_persistence_threshold": 0}
    ours, stock = (toy.engine(3, mode, zero=zero, width=16) for mode in ("exact", "stock"))
    start = toy.weights(ours)
    assert toy.train(ours, 6) == pytest.approx(toy.train(stock, 6), rel=5e-3)
    assert ours.optimizer.zero_hpz_partition_size == 2
    assert movement_error(toy.weights(ours), toy.weights(stock), start) < 0.03
    ours.save_checkpoint(folder)
    losses = toy.train(ours, 2)
    ours.load_checkpoint(folder)  # which must drop the secondary copies of the later weights
    assert toy.train(ours, 2) == losses


def test_hpz_matches_stock_adamw_and_resumes(ranks, tmp_path):
    ranks(4).run(_hpz_beside_stock, tmp_path)


def _ulysses_beside_stock(stage, folder):
    def llama():
        torch.manual_seed(0)
        config = transformers.AutoConfig.for_model(**families.settings("llama"))
        return transformers.AutoModelForCausalLM.from_config(config).bfloat16()

    def train(engine, steps):
        for _ in range(steps):
            whole = torch.randint(3, 200, (2, 1, 16), generator=torch.Generator().manual_seed(engine.global_steps))
            tokens = whole[engine.global_rank].to(engine.device)
            positions = torch.arange(32, device=engine.device).view(2, 1, 16)[engine.global_rank]
            engine.backward(engine(tokens, position_ids=positions, labels=tokens, use_cache=False).loss)
            engine.step()

    mpu = UlyssesSPAttentionHF.register_with_transformers(llama(), "sdpa", 2, 1, 32, seq_length_is_variable=False)
    settings = {"sequence_parallel_size": 2, "train_micro_batch_size_per_gpu": 1, "gradient_clipping": 0.5}
    ours, stock, resumed = (
        deepspeed.initialize(model=llama(), config=toy.config(stage, mode, **settings), mpu=mpu)[0]
        for mode in ("exact", "stock", "exact")
    )
    start = toy.weights(ours)
    train(ours, 4), train(stock, 4)
    assert float(ours.get_global_grad_norm()) == pytest.approx(float(stock.get_global_grad_norm()), rel=0.01)
    assert movement_error(toy.weights(ours), toy.weights(stock), start) < 0.05
    ours.save_checkpoint(folder)
    resumed.load_checkpoint(folder)
    assert_same_bits(toy.everything(resumed), toy.everything(ours))


@pytest.mark.parametrize("stage", [2, 3])
def test_ulysses_matches_stock_adamw_and_resumes(ranks, tmp_path, stage):
    (pool := ranks(2)).run(_ulysses_beside_stock, stage, tmp_path)
    pool.kill()  # Ulysses keeps its groups and its attention function for good
