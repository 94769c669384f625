"""`ds-collage train`: its loop on real ranks, and the command itself."""

import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM

from ds_collage.op_builder.cache import CSRC
from ds_collage.training import corpus, models, random_weights, settings
from ds_collage.training.job import Job
from ds_collage.training.options import Options
from support import families, second_device
from support.oracle import assert_same_bits
from support.runs import SMALL, train


def _refusal(text, **options):
    with pytest.raises(ValueError) as refusal:
        train(text, **options)
    return str(refusal.value)


@pytest.mark.parametrize(("stage", "size"), [(1, 7), (2, 7), (3, 6)])
def test_plus_learns_like_stock_adamw_in_fewer_bytes(ranks, english, stage, size):
    plus, stock = (ranks(2).run(train, english, zero=stage, mode=mode, steps=25)[0] for mode in ("plus", "fp32-master"))
    assert plus["validation_loss"] < 0.7 * math.log(256)
    assert plus["validation_loss"] == pytest.approx(stock["validation_loss"], rel=3e-3)
    assert plus["kernel"] not in (None, "torch")
    assert plus["bytes_per_parameter_per_rank"] == pytest.approx(size, rel=0.03)
    assert stock["bytes_per_parameter_per_rank"] == pytest.approx(size + 2, rel=0.03)


@pytest.mark.parametrize("name", ["zero1", "zero2", "zero3", "zero3_offload"])
def test_the_ready_configs_train(ranks, english, name):
    report = ranks(1).run(train, english, config=CSRC.parents[1] / "configs" / f"{name}.json")[0]
    assert (report["zero"], report["mode"]) == (int(name[4]), "exact")
    assert report["validation_loss"] < report["losses"][0] - 0.3


@pytest.fixture(scope="module")
def one_rank(ranks, english):
    return {
        model: ranks(1).run(train, english, model=model, accumulation=2, metrics_every=2)[0]
        for model in ("gpt-tiny", "llama-tiny")
    }


@pytest.mark.parametrize("model", ["gpt-tiny", "llama-tiny"])
@pytest.mark.parametrize(
    ("size", "layout"),
    [
        (2, {"zero": 2, "activation_checkpointing": True}),
        (2, {"tp": 2, "accumulation": 2}),
        (2, {"pp": 2, "accumulation": 2, "activation_checkpointing": True}),
        (4, {"tp": 2, "pp": 2, "accumulation": 2}),
        (4, {"tp": 2}),
    ],
)
def test_every_layout_gives_the_losses_of_one_rank(ranks, english, one_rank, model, size, layout):
    report = ranks(size).run(train, english, model=model, metrics_every=2, **layout)[0]
    model_parallel = layout.get("tp", 1) * layout.get("pp", 1)
    promised = (2 + 10 * model_parallel / size) / model_parallel
    if model == "gpt-tiny":  # a pipeline holds LLaMA's tied matrix twice
        # Buffers and unsplit vectors show in so small a model. fp32 masters would add 1 or more.
        assert 0 <= report["bytes_per_parameter_per_rank"] - promised < 0.5
    assert report["losses"] == pytest.approx(one_rank[model]["losses"], rel=2e-3)
    assert report["validation_loss"] == pytest.approx(one_rank[model]["validation_loss"], rel=2e-3)
    for key, tolerance in {"param_norm": 1e-4, "update_norm": 0.01, "edq": 0.01}.items():  # no replica counts twice
        assert report["history"][-1][key] == pytest.approx(one_rank[model]["history"][-1][key], rel=tolerance)


def _norms(text, **layout):
    norms = []
    # At stage 0 stock DeepSpeed counts only the first rank's tensor-parallel gradients, so stage 1 is the reference.
    for changes in ({"mode": "plus"}, {"mode": "fp32-master", "zero": layout.get("zero") or 1}):
        model, options = models.find("gpt-tiny"), Options(text, **(SMALL | layout | changes))
        job = Job(model, settings.ds_config(options, model.config), options)
        job.step(corpus.causal(torch.randint(256, (job.batch_size, 32), generator=torch.Generator().manual_seed(0))))
        norms.append(float(job.engine.get_global_grad_norm()))
    return norms


@pytest.mark.parametrize(
    ("size", "layout"), [(4, {"tp": 2}), (4, {"tp": 2, "pp": 2}), (2, {"tp": 2, "zero": 0}), (4, {"tp": 2, "zero": 3})]
)
def test_the_gradient_norm_is_stock_deepspeeds(ranks, english, size, layout):
    for ours, stock in ranks(size).run(_norms, english, **layout):
        assert ours == pytest.approx(stock, rel=1e-5)


def test_stock_adamws_metrics_count_no_replica_twice(ranks, english, one_rank):
    layout = {"tp": 2, "pp": 2, "accumulation": 2, "metrics_every": 2}
    last = ranks(4).run(train, english, model="llama-tiny", mode="fp32-master", **layout)[0]["history"][-1]
    for key, tolerance in {"param_norm": 1e-4, "update_norm": 0.01, "edq": 0.01}.items():
        assert last[key] == pytest.approx(one_rank["llama-tiny"]["history"][-1][key], rel=tolerance)


def exported(command, folder, *flags):
    target = folder.with_name(f"{folder.name} exported")
    assert command("export", folder, target, *flags)[0] == 0
    return load_file(target / "model.safetensors")


@pytest.mark.parametrize("options", [{"zero": 2}, {"zero": 3}, {"pp": 2, "accumulation": 2}])
def test_a_resumed_run_equals_an_unbroken_one_with_dropout(ranks, command, english, tmp_path, options):
    model = tmp_path / "with dropout.json"
    preset = json.loads((CSRC.parents[1] / "configs" / "models" / "gpt-tiny.json").read_text())
    model.write_text(json.dumps({**preset, "hidden_dropout": 0.1}))
    options = {**options, "model": str(model), "save_every": 4}
    unbroken = ranks(2).run(train, english, out=tmp_path / "unbroken", **options)[0]
    shutil.copytree(tmp_path / "unbroken", tmp_path / "broken", ignore=shutil.ignore_patterns("global_step8"))
    (tmp_path / "broken" / "latest").write_text("global_step4")
    assert "--resume" in ranks(2).run(_refusal, english, out=tmp_path / "broken", **options)[0]
    assert "--seed 0" in ranks(2).run(_refusal, english, out=tmp_path / "broken", resume=True, seed=1, **options)[0]
    resumed = ranks(2).run(train, english, out=tmp_path / "broken", resume=True, **options)[0]
    assert resumed["losses"] == unbroken["losses"][4:]
    assert resumed["history"] == unbroken["history"]
    assert_same_bits(exported(command, tmp_path / "broken"), exported(command, tmp_path / "unbroken"))


def universal_files(folder):
    (zero,) = folder.glob("*/zero")
    contents = {path: torch.load(path, weights_only=False) for path in zero.glob("*/**/*.pt")}
    return {str(path.relative_to(zero)): c["param"] if isinstance(c, dict) else int(c) for path, c in contents.items()}


def _load_and_save(text, folder, target, **layout):
    options = Options(text, **(SMALL | layout))
    model = models.find(options.model)
    engine = Job(model, settings.ds_config(options, model.config), options).engine
    engine.load_checkpoint(folder)
    engine.save_checkpoint(target)


@pytest.mark.parametrize(("model", "mode"), [("gpt-tiny", "plus"), ("llama-tiny", "compact8")])
@pytest.mark.slow
def test_every_state_survives_a_tour_of_tensor_and_pipeline_degrees(ranks, command, english, tmp_path, model, mode):
    trained = ranks(4).run(train, english, model=model, mode=mode, tp=2, pp=2, accumulation=2, out=tmp_path / "0")[0]
    assert command("reshard", tmp_path / "0", tmp_path / "0u")[0] == 0
    tour = [(1, {"zero": 3}), (4, {"tp": 4}), (2, {"pp": 2}), (4, {"tp": 2, "pp": 2})]
    for stop, (size, layout) in enumerate(tour, 1):
        ranks(size).run(
            _load_and_save, english, tmp_path / f"{stop - 1}u", tmp_path / str(stop), model=model, mode=mode, **layout
        )
        assert command("reshard", tmp_path / str(stop), tmp_path / f"{stop}u")[0] == 0
        assert_same_bits(universal_files(tmp_path / f"{stop}u"), universal_files(tmp_path / "0u"), str(layout))

    again = ranks(1).run(train, english, model=model, mode=mode, accumulation=2, out=tmp_path / "0u", resume=True)[0]
    assert again["validation_loss"] == pytest.approx(trained["validation_loss"], rel=1e-3)
    weights = exported(command, tmp_path / "0")
    loaded, info = AutoModelForCausalLM.from_pretrained(tmp_path / "0 exported", output_loading_info=True)
    assert not any(info.values())
    whole = {name: universal_files(tmp_path / "0u")[f"{name}/fp32.pt"] for name in weights}
    assert_same_bits({name: param.detach() for name, param in loaded.named_parameters()}, whole)


def test_a_pretrained_folder_is_fine_tuned(ranks, command, english, tmp_path):
    first = ranks(1).run(train, english, out=tmp_path / "run")[0]
    exported(command, tmp_path / "run", "--dtype", "bfloat16")
    model = str(tmp_path / "run exported")
    assert "--tokenizer" in ranks(1).run(_refusal, english, model=model)[0]
    second = ranks(2).run(train, english, model=model, tokenizer="bytes", zero=3, steps=1, lr=0.0, micro_batch=1)[0]
    assert second["validation_loss"] == pytest.approx(first["validation_loss"], rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "gpt-tniy"}, "Did you mean 'gpt-tiny'"),
        ({"tp": 3}, "multiple of 3 ranks"),
        ({"pp": 2, "zero": 2}, "--zero 1"),
        ({"seq_len": 10**7}, "fewer than --seq-len"),
        ({"seq_len": 1}, "--seq-len must be at least 2"),
        ({"micro_batch": 10**11}, "--micro-batch times --seq-len"),
        ({"accumulation": 10**11}, "Lower --accumulation"),
        ({"lr": -1.0}, "lr must be"),
        ({"resume": True}, "need --out"),
    ],
)
def test_bad_options_are_named(ranks, english, options, message):
    assert message in ranks(1).run(_refusal, english, **options)[0]


@pytest.mark.parametrize(
    ("option", "settings", "message"),
    [
        ("config", {"scheduler": {"type": "WarmupCosine"}}, "Did you mean 'WarmupCosineLR'"),
        ("config", {"scheduler": {"type": "WarmupLR", "params": {"warmup_steps": 5}}}, "'warmup_steps'"),
        ("config", {"scheduler": {"type": "StepLR"}}, "'step_size'"),
        ("config", {"train_batch_size": 10**11}, "limit of"),
        ("config", {"train_batch_size": -8}, "train_batch_size must be"),
        ("config", {"learning_rate": 1e-3}, "neither a ds_config"),
        ("model", families.settings("llama", hidden_act="tickle"), "hidden_act 'tickle'"),
    ],
)
def test_bad_files_are_named(ranks, english, tmp_path, option, settings, message):
    (path := tmp_path / "given.json").write_text(json.dumps(settings))
    given = {option: path if option == "config" else str(path), "micro_batch": None}
    assert message in ranks(1).run(_refusal, english, **given)[0]


@pytest.mark.parametrize(
    ("flag", "text"), [("--warmup", "-5"), ("--lr", "inf"), ("--seed", str(2**64)), ("--seq-len", "0k")]
)
def test_a_flag_with_a_senseless_number_is_refused_at_once(command, capsys, english, flag, text):
    with pytest.raises(SystemExit):
        command("train", "--text", english, flag, text)
    assert f"argument {flag}: " in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_starts_its_own_ranks_and_reports(device, english, tmp_path):
    flags = ["--text", english, "--steps", "4", "--seq-len", "32", "--report", tmp_path / "report.json"]
    size = torch.cuda.device_count() or 2
    line = [sys.executable, "-m", "ds_collage", "train", *flags, "--ranks", str(size)]
    shared_before = set(Path("/dev/shm").glob("deepspeed*"))
    result = subprocess.run(line, capture_output=True, text=True, timeout=600, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert all(words in result.stdout for words in ("validation perplexity", "tokens/s", "bytes per parameter"))
    assert set(Path("/dev/shm").glob("deepspeed*")) <= shared_before
    assert "4/4" in result.stderr
    assert "before it has started" not in result.stdout + result.stderr
    report = json.loads((tmp_path / "report.json").read_text())
    assert (report["device"], report["ranks"], len(report["losses"])) == (device.type, size, 4)


def _built_on_the_device():
    model, weights = models.find("llama-tiny"), {}
    for keep_on_host in (False, True):
        torch.manual_seed(0)
        with second_device.counted() as counts, random_weights.on_device(keep_on_host):
            module = model.build()
        assert {param.is_cpu for param in module.parameters()} == {keep_on_host}
        weights[keep_on_host] = {name: param.cpu() for name, param in module.named_parameters()}
    size = sum(param.nbytes for param in module.parameters())
    assert counts.downloaded > 0.99 * size and counts.peak < size / 4  # drawn there, a matrix at a time
    assert_same_bits(weights[True], weights[False])
    options = Options(Path(), mode="compact8")
    with second_device.counted() as counts:
        Job(model, settings.ds_config(options, model.config), options)
    return counts.uploaded / size


@pytest.mark.cpu_only(reason="it reads the simulated device's counters")
def test_random_weights_are_drawn_on_the_device_and_alike_for_a_model_that_stays_on_the_host(ranks):
    (uploaded,) = ranks(1, second_device=True).run(_built_on_the_device)
    assert uploaded < 0.01
