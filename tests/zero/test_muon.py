"""CollageMuon under an engine, on given gradients."""

import gc
import json
import math

import deepspeed
import pytest
import torch
from deepspeed.runtime.zero.muon.muon_optimizer import MuonWithAuxAdam
from safetensors.torch import load_file

from ds_collage import CheckpointError, CollageMuon, CollageWarning
from ds_collage.optim import newton_schulz
from ds_collage.training.memory_use import live_tensor_bytes
from support import autoep, experts, host_memory, muon, pipelines, runs, toy
from support.oracle import assert_same_bits
from support.processes import ROOT


@pytest.mark.parametrize("mode", ["exact", "compact7"])
@pytest.mark.parametrize("stage", [0, 1, 2, 3])
def test_every_stage_gives_the_bits_of_one_process_without_an_engine(ranks, stage, mode):
    expected = ranks(1).run(muon.without_engine, mode)[0]
    for count in (1, 2, 3):
        for found in ranks(count).run(muon.trained, stage, mode):
            assert_same_bits(found, expected)


@pytest.mark.parametrize(
    ("stage", "settings"),
    [
        (2, {"gradient_clipping": 1e6}),
        (3, {"gradient_clipping": 1e6, "zero": {"sub_group_size": 500}, "partitioned": True}),
        (1, {"data_types": {"grad_accum_dtype": "fp32"}, "gradient_accumulation_steps": 2}),
        (2, {"gradient_accumulation_steps": 2, "zero": toy.CPU_OFFLOAD}),
        (3, {"zero": toy.CPU_OFFLOAD}),
    ],
)
def test_no_bit_changes_with_idle_clipping_accumulation_or_offload_from_a_device(ranks, stage, settings):
    found = ranks(2, second_device=True).run(muon.trained, stage, "compact8", **settings)
    assert_same_bits(found[1], ranks(1).run(muon.without_engine, "compact8")[0])


def _with_a_varying_gradient(limit):
    engine, reference = muon.engine(2, gradient_clipping=limit), muon.Reference()
    for step in range(muon.STEPS):
        size = 2.0 ** (6 * (step % 2))  # so that clipping changes what the momentum is made of
        muon.step(engine, size)
        reference.step(size, limit)
    return reference.error(toy.weights(engine))


@pytest.mark.parametrize(("size", "limit"), [(2, 0.0), (2, 1.0), (1, 1.0)])
def test_it_moves_as_torchs_muon_in_fp32_and_clips_the_gradient(ranks, size, limit):
    error = ranks(size).run(_with_a_varying_gradient, limit)[0]
    print(f"clipping {limit}: {error:.3f} from torch's Muon")
    assert error < 0.05


def _beside_stock(stage, zero, folder):
    """The weights of stock's run, of the same config with the key, and of a run that switches halfway."""
    stock = muon.engine(stage, None, stock_block=True, zero=zero)
    with torch.compiler.set_stance("force_eager"):  # stock compiles its iteration, which takes a minute
        for step in range(muon.STEPS):
            if step == muon.STEPS // 2:
                stock.save_checkpoint(folder)
            muon.step(stock)
    ours, switched = muon.engine(stage, stock_block=True), muon.engine(3, stock_block=True)
    switched.load_checkpoint(folder)
    for engine in (ours, switched):
        while engine.global_steps < muon.STEPS:
            muon.step(engine)
    ours.save_checkpoint(folder, "ours")
    with pytest.raises(CheckpointError, match="stock DeepSpeed cannot take over"):
        stock.load_checkpoint(folder, "ours")
    return [toy.weights(engine) for engine in (stock, ours, switched)]


@pytest.mark.parametrize(("stage", "zero"), [(2, {}), (1, toy.CPU_OFFLOAD), (3, {})])
def test_a_stock_block_converts_and_a_stock_checkpoint_loads(ranks, tmp_path, stage, zero):
    stock, *others = ranks(2).run(_beside_stock, stage, zero, tmp_path)[0]
    errors = [muon.error(weights, stock) for weights in others]
    print(f"stage {stage}: {errors[0]:.3f} from stock Muon, and {errors[1]:.3f} after a switch")
    assert max(errors) < 0.05


def _from_clients_optimizer(kind):
    model = muon.Model().bfloat16()
    if kind == "torch":
        client = torch.optim.Muon([model.wide, model.tall], **muon.SETTINGS)
    else:
        halves = {True: [model.wide, model.tall], False: [model.bias]}
        settings = {key: value for key, value in muon.SETTINGS.items() if key in ("lr", "weight_decay")}
        client = MuonWithAuxAdam([{"params": params, "use_muon": key, **settings} for key, params in halves.items()])
    for param in set(model.parameters()) - {param for group in client.param_groups for param in group["params"]}:
        param.requires_grad_(False)
    config = {key: value for key, value in muon.config(3, stock_block=True).items() if key != "optimizer"}
    engine, reference = deepspeed.initialize(model=model, optimizer=client, config=config)[0], muon.Reference()
    for _ in range(muon.STEPS):
        muon.step(engine), reference.step()
    assert type(client) is CollageMuon
    return reference.error({name: weight for name, weight in toy.weights(engine).items() if weight.dim() == 2})


@pytest.mark.parametrize("kind", ["torch", "deepspeed"])
def test_the_key_converts_a_muon_object(ranks, kind):
    assert ranks(2).run(_from_clients_optimizer, kind)[0] < 0.05


def _refusal(stage, **settings):
    with pytest.raises(ValueError) as error:
        muon.engine(stage, **settings)
    return str(error.value)


@pytest.mark.parametrize(
    ("stage", "settings", "message"),
    [
        (2, {"stock_block": True, "gradient_clipping": 1.0}, '"gradient_clipping": 0, or write "type": "CollageMuon"'),
        (2, {"mode": "plus"}, "not offered for Muon"),
        (2, {"mode": "compact6"}, "not offered for Muon"),
        (2, {"bf16": {"enabled": False}, "fp16": {"enabled": True}}, "Train in bf16"),
        (3, {"zero": {"offload_optimizer": {"device": "nvme", "nvme_path": "unused"}}}, "NVMe"),
        (2, {"params": {"per_head_muon": True}}, "Remove per_head_muon"),
        (2, {"params": {"ns_stepz": 3}}, "Did you mean 'ns_steps'"),
    ],
)
def test_what_cannot_work_or_would_change_the_steps_length_is_refused(ranks, stage, settings, message):
    assert message in ranks(1).run(_refusal, stage, **settings)[0]


def _warnings():
    with pytest.warns(CollageWarning, match="DeepSpeed's Muon ignores adjust_lr_fn"):
        muon.engine(2, stock_block=True, params={"adjust_lr_fn": "match_rms_adamw"})
    scheduler = {"type": "WarmupLR", "params": {"warmup_max_lr": 1e-3}}
    with pytest.warns(CollageWarning, match="in place of muon_lr and adam_lr"):
        muon.engine(2, params={"muon_lr": 0.02}, scheduler=scheduler)
    model = torch.nn.ModuleDict({"wte": torch.nn.Embedding(4, 4)}).bfloat16()
    with pytest.warns(CollageWarning, match="Muon trains the embedding wte"):
        deepspeed.initialize(model=model, model_parameters=model.parameters(), config=muon.config(2))


def test_a_surprising_setting_gets_a_warning(ranks):
    ranks(1).run(_warnings)


def _work_of_a_step(stage):
    """How many matrices this rank orthogonalizes."""
    engine, shapes, direction = (
        muon.engine(stage, module=muon.layers(64, 12), stock_block=True),
        [],
        newton_schulz.direction,
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(newton_schulz, "direction", lambda x, group: shapes.append(x.shape) or direction(x, group))
        muon.backward_of_layers(engine)
        assert not shapes and not any(hasattr(param, "use_muon") for param in engine.module.parameters())
        engine.step()
    return len(shapes)


@pytest.mark.parametrize("stage", [0, 2, 3])
def test_each_matrix_is_orthogonalized_once_and_the_work_is_even(ranks, stage):
    assert ranks(3).run(_work_of_a_step, stage) == [4, 4, 4]


def _bytes(stage, mode):
    """Per parameter after backward, with what all ranks hold counted once. And the step's rise, in largest matrices."""
    gc.collect()
    meter, before, width, depth = host_memory.Meter(), live_tensor_bytes(), 128, 48
    zero = {"reduce_bucket_size": width**2, "stage3_param_persistence_threshold": 0}
    engine = muon.engine(stage, mode, module=muon.layers(width, depth), zero=zero)
    muon.backward_of_layers(engine), engine.step()
    muon.backward_of_layers(engine)
    held = (live_tensor_bytes() - before) / (depth * width**2)
    meter.peak()
    start = meter.peak()
    engine.step()
    return {0: held, 2: 2 + 2 * (held - 2), 3: 2 * held}[stage], (meter.peak() - start) / (4 * width**2)


@pytest.mark.cpu_only(reason="it counts CPU tensors")
@pytest.mark.parametrize(("mode", "due"), [("exact", 8), ("compact8", 7)])
@pytest.mark.parametrize("stage", [0, 2, 3])
def test_a_matrix_takes_8_or_7_bytes_and_the_step_a_few_copies_of_one(ranks, stage, mode, due):
    host_memory.library()
    for used, copies in ranks(2).run(_bytes, stage, mode):
        print(f"stage {stage}, {mode}: {used:.2f} bytes, and {copies:.1f} fp32 copies in the step")
        assert used == pytest.approx(due, rel=0.03) and copies < 5


def _skipping_and_measuring(stage):
    engine = muon.engine(stage, params={"metrics_interval": 1})
    muon.step(engine)
    before, start = toy.everything(engine, ["param_delta"]), toy.weights(engine)
    muon.step(engine, math.inf if engine.global_rank else 1.0)
    assert_same_bits(toy.everything(engine, ["param_delta"]), before)
    muon.step(engine)
    moved = torch.cat([(weight - start[name]).flatten() for name, weight in toy.weights(engine).items()])
    assert engine.skipped_steps == 1 and engine.optimizer.metrics["edq"] == pytest.approx(moved.norm().item(), rel=1e-3)


@pytest.mark.parametrize("stage", [0, 2, 3])
def test_a_step_that_is_not_finite_is_skipped_and_metrics_count_each_element_once(ranks, stage):
    ranks(2).run(_skipping_and_measuring, stage)


def _with_experts(kind, stage, parallel_size):
    """The first step's movement of each matrix, by the singular values of each expert's own, over the learning rate."""
    optimizer = {"type": "CollageMuon", "params": {"lr": 1e-3, "weight_decay": 0, "adjust_lr_fn": "match_rms_adamw"}}
    if kind == "pipeline":
        engine, train = pipelines.pipeline(parallel_size, stage, "exact", optimizer=optimizer), pipelines.train_pipeline
    elif kind == "autoep":
        engine, train = autoep.engine(stage, parallel_size, optimizer=optimizer), autoep.train
    else:
        engine, train = experts.engine(stage, parallel_size, optimizer=optimizer), toy.train
    before = toy.weights(engine)
    train(engine, 1)
    wanted = "weight" if kind == "pipeline" else "experts"
    moves = {name: weight - before[name] for name, weight in toy.weights(engine).items() if wanted in name}
    moves = [
        move / (2e-4 * math.sqrt(max(move.shape[-2:])))
        for name, move in moves.items()
        if move.dim() > 1 and "embed" not in name
    ]
    return torch.cat([torch.linalg.matrix_norm(move, 2).flatten() for move in moves])


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "stage"), [("moe", 0), ("moe", 2), ("autoep", 1), ("autoep", 3), ("pipeline", 1)])
def test_each_expert_and_each_pipeline_stage_gets_an_orthogonal_update(ranks, kind, stage):
    for norms in ranks(2).run(_with_experts, kind, stage, 2):
        norms = norms[norms > 0]  # an expert may have got no token
        assert len(norms) >= 2 and norms.min() > 0.6 and norms.max() < 1.3


@pytest.mark.parametrize("options", [{}, {"pp": 2, "zero": 1}], ids=["stage 2", "pipeline"])
def test_the_train_command_learns_with_the_ready_config(ranks, english, options):
    report = ranks(2).run(runs.train, english, config=ROOT / "configs" / "zero2_muon.json", **options)[0]
    assert report["mode"] == "exact" and report["losses"][-1] < report["losses"][0] - 0.5


def test_convert_config_keeps_stocks_defaults_and_names_the_fault_of_its_clipping(command, tmp_path):
    stock = {"optimizer": {"type": "Muon"}, "bf16": {"enabled": True}, "zero_optimization": {"stage": 2}}
    (path := tmp_path / "stock.json").write_text(json.dumps(stock))
    _, printed, said = command("convert-config", path)
    params = {"adam_lr": 3e-4, "eps": 1e-10, "muon_lr": 0.02, "ns_method": "gram", "weight_decay": 0}
    assert json.loads(printed)["optimizer"] == {"type": "CollageMuon", "params": params | {"mode": "exact"}}
    assert "Choose the learning rate anew" in said


def _saved(stage, folder):
    engine = muon.engine(stage, "compact8")
    for _ in range(muon.STEPS // 2):
        muon.step(engine)
    engine.save_checkpoint(folder)
    return toy.weights(engine)


@pytest.mark.parametrize(("saving", "loading"), [(0, 3), (2, 0), (3, 1)])
def test_a_checkpoint_resumes_at_any_size_and_stage_exports_and_reshards(ranks, command, tmp_path, saving, loading):
    halfway, expected = ranks(2).run(_saved, saving, tmp_path / "run")[0], ranks(1).run(muon.without_engine, "compact8")
    assert command("export", tmp_path / "run", tmp_path / "out")[0] == 0
    assert_same_bits(load_file(tmp_path / "out" / "model.safetensors"), dict(sorted(halfway.items())))
    assert command("reshard", tmp_path / "run", tmp_path / "universal")[0] == 0
    for folder in ("run", "universal"):
        assert_same_bits(ranks(3).run(muon.trained, loading, "compact8", tmp_path / folder)[2], expected[0])
