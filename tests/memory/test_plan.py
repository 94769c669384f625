"""`ds-collage plan`."""

import json

import pytest

from ds_collage.cli import values
from ds_collage.training import models, settings
from ds_collage.training.options import Options
from support import families
from support.processes import ROOT

PAPER = ["--model", "gpt-30b", "--gpus", 16, "--gpu", "A100-40GB", "--tp", 8, "--pp", 2, "--zero", 1]


@pytest.mark.parametrize(
    ("micro_batch", "seq_len", "fitting"),
    [
        (1, 1024, ["bf16", "light", "plus", "fp32-master"]),
        (1, 2048, ["bf16", "light", "plus"]),
        (2, 1024, ["bf16", "light", "plus"]),
        (2, 2048, ["bf16"]),
    ],
)
def test_the_papers_sixteen_gpt30b_cells(planned, micro_batch, seq_len, fitting):
    result = planned(*PAPER, "--micro-batch", micro_batch, "--seq-len", seq_len)
    assert [mode for mode, cell in result["modes"].items() if cell["fits"]] == fitting
    assert (result["mode"], result["fits"]) == ("plus", "plus" in fitting)
    assert result["peak_bytes"] == sum(result["parts"].values())


@pytest.mark.slow
def test_the_limits_are_the_last_values_that_fit(planned):
    flags = [*PAPER, "--mode", "light", "--seq-len", 1024]
    limits = planned(*flags)
    for flag, key in (("--seq-len", "max_seq_len"), ("--micro-batch", "max_micro_batch")):
        assert [planned(*flags, flag, limits[key] + more)["fits"] for more in (0, 1)] == [True, False]


@pytest.mark.parametrize(("zero", "expected"), [(0, 10), (1, 2 + 8 / 4), (2, 2 + 8 / 4), (3, 10 / 4)])
def test_weights_and_state_follow_the_formula_of_each_stage(planned, zero, expected):
    parts = planned("--model", "llama-tiny", "--gpus", 4, "--zero", zero, "--mode", "plus")["parts"]
    count = models.find("llama-tiny").parameter_count()
    assert parts["weights"] + parts["moments"] + parts["delta_or_master"] == expected * count


def test_offload_and_activation_checkpointing_lower_the_peak(planned):
    flags = ["--model", "gpt-125m", "--gpus", 2, "--mode", "plus"]
    plain, offloaded, recomputed = (
        planned(*flags, *more) for more in ([], ["--offload"], ["--activation-checkpointing"])
    )
    assert offloaded["parts"]["moments"] == 0
    assert offloaded["host_bytes"] == 12 * plain["parameters"] / 2
    assert recomputed["parts"]["activations"] < plain["parts"]["activations"] / 5


def test_any_config_json_gets_a_table_and_a_chart(command, tmp_path):
    (model := tmp_path / "$my^_model$.json").write_text('{"model_type": "gpt2", "n_layer": 3}')
    status, table, _ = command("plan", "--model", model, "--plot", tmp_path / "chart.png")
    assert (status, "longest sequence" in table, "Predicted, not measured" in table) == (0, True, True)
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")
    assert "exists" in command("plan", "--model", model, "--plot", tmp_path / "chart.png")[2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--tp", 16, "--pp", 1], "56 attention heads are not divisible by --tp 16"),
        (["--gpus", 12], "multiple of 16 ranks or GPUs, and there are 12"),
        (["--zero", 3], "--pp 2 needs --zero 0 or 1"),
        (["--gpus", 2**40], "limit of 65,536"),
        (["--seq-len", 2**40], "limit of 16,777,216 tokens"),
        (["--gpus", 800, "--pp", 100], "more than the model's 56 layers"),
    ],
)
def test_impossible_layouts_are_named(command, flags, message):
    status, _, error = command("plan", *PAPER, *flags)
    assert (status, message in error) == (1, True)


@pytest.mark.parametrize("size", ["40 parsecs", "40", "0GB", "GB"])
def test_a_size_that_cannot_be_read_is_named(command, capsys, size):
    with pytest.raises(SystemExit):
        command("plan", "--model", "gpt-tiny", "--gpu-memory", size)
    assert f"--gpu-memory: cannot read {size!r}" in capsys.readouterr().err


def test_exact_takes_what_plus_does_and_each_baseline_its_bytes(planned):
    modes = {"bf16": 6, "stochastic": 6, "kahan": 8, "plus": 10, "exact": 10, "fp32-moments": 10}
    modes |= {f"compact{size}": size - 2 for size in (9, 8, 7, 6)}
    result = planned("--model", "gpt-125m", "--mode", *modes)
    for mode, size in modes.items():
        parts = result["modes"][mode]["parts"]
        assert parts["weights"] + parts["moments"] + parts["delta_or_master"] == size * result["parameters"]


@pytest.mark.parametrize(
    ("name", "gib"), [("l40s", 44.4), ("A10G", 22.5), ("L4", 22.5), ("NVIDIA A100-SXM4-80GB", 79.2), ("4090", 23.6)]
)
def test_a_card_has_the_memory_that_it_really_offers(name, gib):
    assert values.card(name) / 2**30 == pytest.approx(gib)


def test_a_card_that_comes_in_two_sizes_must_be_named_in_full(command, capsys):
    with pytest.raises(SystemExit):
        command("plan", "--model", "gpt-tiny", "--gpu", "A100")
    assert "A100-40GB" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "memory", "advised"),
    [
        (["--seq-len", 8, "--mode", "fp32-master"], "3.6GB", ["--mode", "exact"]),
        (["--seq-len", 8, "--mode", "compact7", "--gpus", 4, "--zero", 0], "1.9GB", ["--zero", "1"]),
        (["--seq-len", 8192, "--mode", "compact7"], "8GB", ["--activation-checkpointing"]),
        (["--seq-len", 8, "--mode", "compact7"], "1.8GB", ["--offload"]),
    ],
)
def test_a_job_that_does_not_fit_ends_with_the_least_change_that_does(planned, flags, memory, advised):
    flags = ["--model", "gpt-125m", "--gpu-memory", memory, *flags]
    result = planned(*flags)
    assert (result["fits"], result["advice"]["flags"]) == (False, advised)
    changed = planned(*flags, *advised)
    assert (changed["fits"], changed["advice"], changed["peak_bytes"]) == (True, None, result["advice"]["peak_bytes"])


def test_more_gpus_are_advised_last_and_only_if_they_help(planned, command):
    flags = ["--model", "gpt-6.7b", "--mode", "exact", "--gpu-memory", "10GB"]
    advised = planned(*flags, "--seq-len", 64)["advice"]["flags"]
    assert advised[-2] == "--gpus" and planned(*flags, "--seq-len", 64, *advised)["fits"]
    assert "shorter sequence" in command("plan", *flags, "--seq-len", 100_000)[1].splitlines()[-1]


def test_lora_trains_only_its_adapters(planned):
    flags = ["--model", "llama-tiny", "--mode", "exact", "--lora-rank", 4]
    config, result = models.find("llama-tiny").config, planned(*flags, "--lora-targets", "o_proj")
    assert result["trainable_parameters"] == config.num_hidden_layers * 4 * 2 * config.hidden_size
    assert result["parts"]["moments"] + result["parts"]["delta_or_master"] == 8 * result["trainable_parameters"]
    assert planned(*flags)["trainable_parameters"] > 4 * result["trainable_parameters"]


def test_what_cannot_be_traced_is_marked_as_rough(command, planned, saved):
    two_inputs = saved({"model_type": "clip"})
    assert planned("--model", two_inputs)["rough"] and not planned("--model", "gpt-tiny")["rough"]
    assert "peak (rough)" in (table := command("plan", "--model", two_inputs)[1]) and "cannot be traced" in table
    assert planned("--model", saved({"model_type": "gpt2", "n_layer": 1}), "--gpus", 2, "--tp", 2)["rough"]


def test_a_table_of_positions_limits_the_sequence(planned, saved):
    whisper = saved(families.settings("whisper"))
    assert [(result := planned("--model", whisper))["max_seq_len"], result["layout"]["seq_len"]] == [128, 128]
    longer = planned("--model", whisper, "--seq-len", 200)
    assert (longer["max_seq_len"], longer["rough"], "128 positions" in longer["notes"][0]) == (128, False, True)
    roberta = saved(families.settings("bert", model_type="roberta", max_position_embeddings=130, pad_token_id=1))
    assert planned("--model", roberta)["max_seq_len"] == 128


RECIPES = ROOT / "configs" / "recipes"
ENCODERS = {"bert-phase1": "bert-110m", "bert-phase2": "bert-340m", "roberta": "roberta-125m"}


@pytest.mark.parametrize("recipe", sorted(RECIPES.glob("*.json")), ids=lambda path: path.stem)
def test_each_recipe_suits_its_model(recipe):
    model, options = models.find(ENCODERS.get(recipe.stem, recipe.stem)), Options(recipe, config=recipe)
    config = settings.ds_config(options, model.config)
    assert "auto" not in json.dumps(config).replace("autotp", "")
    assert model.config.num_attention_heads % settings.tensor_degree(config, options) == 0
    assert (model.task == models.MASKED) == (recipe.stem in ENCODERS)
