"""The optimizers without DeepSpeed: under DDP and FSDP2, with torch.distributed.checkpoint and GradScaler."""

import pytest
import torch
import torch.distributed.checkpoint as dcp
from deepspeed.accelerator import get_accelerator
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullOptimStateDictConfig, FullyShardedDataParallel, StateDictType, fully_shard
from torch.distributed.tensor import DTensor
from torch.nn.parallel import DistributedDataParallel

from ds_collage import CheckpointError, CollageAdamW, CollageSGD
from ds_collage.optim import dtensors
from support import toy
from support.oracle import assert_same_bits

DEVICE = get_accelerator().device_name()


def whole(value):
    value = value if value.is_floating_point() else value.int()
    return (value.full_tensor() if isinstance(value, DTensor) else value).detach().cpu().clone()


def built(how, dtype=torch.bfloat16, seed=0):
    """With a parameter so small that some ranks hold none of it."""
    module = toy.model(seed, dtype).to(DEVICE)
    module.layers[0].bias = torch.nn.Parameter(torch.zeros(1, dtype=dtype, device=DEVICE))
    if how == "ddp":
        return DistributedDataParallel(module)
    if how in ("fsdp", "hybrid"):
        shape = (2, 2) if how == "hybrid" else (torch.distributed.get_world_size(),)
        mesh = init_device_mesh(DEVICE, shape, mesh_dim_names=("replicas", "shards")[-len(shape) :])
        for part in (*module.layers, module):
            fully_shard(part, mesh=mesh)
    return module


def loss_of(module, step):
    generator = torch.Generator().manual_seed(16 * step + torch.distributed.get_rank())
    return module(torch.randint(toy.VOCABULARY, (8,), generator=generator).to(DEVICE))


def train(module, optimizer, steps):
    for step in steps:
        optimizer.zero_grad()
        loss_of(module, step).backward()
        optimizer.step()


def everything(module, optimizer):
    return {
        index: {"full": whole(optimizer.full_precision(param)), "visible": whole(param)}
        | {key: value if key == "step" else whole(value) for key, value in optimizer.state[param].items()}
        for index, param in enumerate(module.parameters())
    }


def _beside_one_process(how, kind, options):
    module, twin = built(how), built("plain")
    optimizer, plain = (kind(each.parameters(), **options, metrics_interval=2) for each in (module, twin))
    for step in range(4):
        train(module, optimizer, [step])
        for param, own in zip(module.parameters(), twin.parameters(), strict=True):
            own.grad = whole(param.grad).to(DEVICE)
        plain.step()
    assert_same_bits(everything(module, optimizer), everything(twin, plain))
    assert optimizer.metrics == pytest.approx(plain.metrics, rel=1e-5)
    assert optimizer.kernel != "torch"
    states = [state["exp_avg" if kind is CollageAdamW else "momentum_buffer"] for state in optimizer.state.values()]
    return sum((s.to_local() if isinstance(s, DTensor) else s).numel() for s in states) / sum(map(torch.numel, states))


@pytest.mark.parametrize(
    ("how", "size", "kind", "options", "holders"),
    [
        ("ddp", 2, CollageAdamW, {"mode": "stochastic"}, 2),
        ("fsdp", 2, CollageAdamW, {}, 1),
        ("fsdp", 2, CollageSGD, {"momentum": 0.9, "mode": "light"}, 1),
        ("fsdp", 2, CollageAdamW, {"mode": "compact6"}, 1),
        ("hybrid", 4, CollageAdamW, {"mode": "exact"}, 2),
        ("hybrid", 4, CollageAdamW, {"mode": "compact8"}, 2),
    ],
)
def test_sharding_changes_no_bit_and_no_metric(ranks, how, size, kind, options, holders):
    assert sum(ranks(size).run(_beside_one_process, how, kind, options)) == pytest.approx(holders)


def _stochastic_replicas():
    module = built("hybrid")
    train(module, CollageAdamW(module.parameters(), mode="stochastic"), range(3))
    return {name: param.to_local().detach().cpu() for name, param in module.named_parameters()}


def test_hybrid_shardings_replicas_round_alike(ranks):
    parts = ranks(4).run(_stochastic_replicas)
    assert_same_bits(parts[0], parts[2])
    assert_same_bits(parts[1], parts[3])


def _state(module, optimizer):
    return dict(zip(("model", "optimizer"), get_state_dict(module, optimizer), strict=True))


def _save(folder, how, mode, dtype=torch.bfloat16):
    module = built(how, dtype)
    optimizer = CollageAdamW(module.parameters(), lr=3e-3, mode=mode)
    train(module, optimizer, range(3))
    dcp.save(_state(module, optimizer), checkpoint_id=folder)
    saved = everything(module, optimizer)
    train(module, optimizer, range(3, 6))
    return saved, everything(module, optimizer)


def _load(folder, how, mode, dtype=torch.bfloat16):
    module = built(how, dtype, seed=1)
    optimizer = CollageAdamW(module.parameters(), mode=mode)
    dcp.load(state := _state(module, optimizer), checkpoint_id=folder)
    set_state_dict(module, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"])
    loaded = everything(module, optimizer)
    train(module, optimizer, range(3, 6))
    return loaded, everything(module, optimizer)


@pytest.mark.parametrize(
    ("mode", "dtype"),
    [("plus", torch.float16), *((mode, torch.bfloat16) for mode in ("exact", "stochastic", "compact8"))],
)
def test_a_distributed_checkpoint_resumes_bit_for_bit_and_loads_at_other_sizes(ranks, tmp_path, mode, dtype):
    saved, later = ranks(2).run(_save, tmp_path, "fsdp", mode, dtype)[0]
    assert_same_bits(ranks(2).run(_load, tmp_path, "fsdp", mode, dtype)[0][1], later)
    for size, how in [(4, "fsdp"), (2, "ddp")]:
        assert_same_bits(ranks(size).run(_load, tmp_path, how, mode, dtype)[0][0], saved)


def _refusal(folder, mode):
    with pytest.raises(CheckpointError) as refusal:
        _load(folder, "fsdp", mode)
    return str(refusal.value)


@pytest.mark.parametrize(("saved_mode", "mode"), [("plus", "exact"), ("exact", "plus"), ("compact9", "compact7")])
def test_a_delta_that_the_checkpoint_library_has_cast_is_refused(ranks, tmp_path, saved_mode, mode):
    ranks(2).run(_save, tmp_path, "fsdp", saved_mode)
    assert f"saved in mode {saved_mode!r}" in ranks(2).run(_refusal, tmp_path, mode)[0]


def _load_in_place(folder, mode, flatten):
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)

    def state(module, optimizer):
        return dict(zip(("model", "optimizer"), get_state_dict(module, optimizer, options=options), strict=True))

    module, other = (built("fsdp", seed=seed) for seed in (0, 1))
    optimizer, loader = (CollageAdamW(each.parameters(), mode=mode) for each in (module, other))
    train(module, optimizer, range(10))
    dcp.save(state(module, optimizer), checkpoint_id=folder)
    dcp.load(kept := state(other, loader), checkpoint_id=folder)
    if flatten:
        del kept
    assert_same_bits(everything(other, loader), everything(module, optimizer))
    train(module, optimizer, [10]), train(other, loader, [10])
    assert_same_bits(everything(other, loader), everything(module, optimizer))


@pytest.mark.parametrize(("mode", "flatten"), [("exact", False), ("exact", True), ("plus", False), ("compact9", False)])
def test_loading_into_the_state_dict_is_enough(ranks, tmp_path, mode, flatten):
    ranks(2).run(_load_in_place, tmp_path, mode, flatten)


def _load_with_counts_as_numbers(folder, set_state):
    module, other = (built("fsdp", seed=seed) for seed in (0, 1))
    optimizer = CollageAdamW(module.parameters(), mode="exact")
    train(module, optimizer, range(3))
    saved = _state(module, optimizer)
    entries = saved["optimizer"]["state"]
    saved["optimizer"]["state"] = {name: {**entry, "step": int(entry["step"])} for name, entry in entries.items()}
    assert set(saved["optimizer"]["param_groups"][0]) == {
        *("params", "lr", "betas", "eps", "weight_decay", "mode", "arithmetic")
    }
    dcp.save(saved, checkpoint_id=folder)
    loader = CollageAdamW(other.parameters(), mode="exact", fused=True)
    dcp.load(state := _state(other, loader), checkpoint_id=folder)
    if set_state:
        set_state_dict(other, loader, model_state_dict=state["model"], optim_state_dict=state["optimizer"])
    assert_same_bits(everything(other, loader), everything(module, optimizer))


@pytest.mark.parametrize("set_state", [True, False])
def test_a_checkpoint_whose_step_counts_are_numbers_opens(ranks, tmp_path, set_state):
    ranks(2).run(_load_with_counts_as_numbers, tmp_path, set_state)


def _fsdp1(mode, use_orig_params):
    def wrapped(seed):
        module = toy.model(seed).to(DEVICE)
        module = FullyShardedDataParallel(module, device_id=module.offset.device, use_orig_params=use_orig_params)
        return module, CollageAdamW(module.parameters(), mode=mode)

    def weights(module, optimizer):
        return {name: optimizer.full_precision(param) for name, param in module.named_parameters()}

    (module, optimizer), (other, loader) = wrapped(0), wrapped(1)
    train(module, optimizer, range(3))
    # On a CPU, offloading copies nothing, and torch then returns one buffer for all of a parameter's moments.
    kept = {"optim_state_dict_config": FullOptimStateDictConfig(offload_to_cpu=False)}
    with FullyShardedDataParallel.state_dict_type(module, StateDictType.FULL_STATE_DICT, **kept):
        saved = FullyShardedDataParallel.optim_state_dict(module, optimizer)
    other.load_state_dict(module.state_dict())
    loader.load_state_dict(FullyShardedDataParallel.optim_state_dict_to_load(other, loader, saved))
    train(module, optimizer, range(3, 5)), train(other, loader, range(3, 5))
    assert_same_bits(weights(other, loader), weights(module, optimizer))


@pytest.mark.parametrize(
    ("mode", "use_orig_params"),
    [("exact", False), ("exact", True), ("plus", False), ("compact8", False), ("compact6", True)],
)
def test_fsdp1_resumes_bit_for_bit(ranks, mode, use_orig_params):
    ranks(2).run(_fsdp1, mode, use_orig_params)


def _cut_without_torchs_help():
    param, full = built("fsdp").embedding.weight, torch.arange(37 * 13, dtype=torch.int16, device=DEVICE).view(37, 13)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dtensors, "_CUTS_LOCALLY", False)
        assert torch.equal(dtensors.local_like(param, full), full.chunk(2)[torch.distributed.get_rank()])


def test_a_whole_state_is_cut_on_a_torch_without_src_data_rank(ranks):
    ranks(2).run(_cut_without_torchs_help)


def _through_a_full_state_dict():
    (module, other), options = (built("fsdp", seed=seed) for seed in (0, 1)), StateDictOptions(full_state_dict=True)
    optimizer, loader = (CollageAdamW(each.parameters(), mode="exact") for each in (module, other))
    train(module, optimizer, range(2))
    weights, state = get_state_dict(module, optimizer, options=options)
    set_state_dict(other, loader, model_state_dict=weights, optim_state_dict=state, options=options)
    assert_same_bits(everything(other, loader), everything(module, optimizer))


def test_a_gathered_state_dict_is_sharded_again(ranks):
    ranks(2).run(_through_a_full_state_dict)


def _overflow_on_one_rank(how):
    module, scaler = built(how, torch.float16), torch.amp.GradScaler(DEVICE, init_scale=64)
    optimizer, seen = CollageAdamW(module.parameters()), []
    for step in range(3):
        optimizer.zero_grad()
        scaler.scale(loss_of(module, step)).backward()
        if step == 1 and (how == "ddp" or torch.distributed.get_rank() == 1):  # DDP's gradients are replicas
            grad = next(module.parameters()).grad
            (grad.to_local() if how == "fsdp" else grad)[0] = torch.inf
        scaler.step(optimizer)
        scaler.update()
        seen.append(everything(module, optimizer))
    assert_same_bits(seen[1], seen[0])
    return seen[2][0]["step"], scaler.get_scale(), seen[2][0]["exp_avg"].abs().max().item() < 1


@pytest.mark.parametrize("how", ["ddp", "fsdp"])
def test_grad_scaler_skips_on_every_rank(ranks, how):
    assert ranks(2).run(_overflow_on_one_rank, how) == [(2, 32, True)] * 2
