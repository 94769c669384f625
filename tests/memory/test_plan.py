"""`ds-collage plan`."""

import json

import pytest

from ds_collage.memory import plan, shapes
from ds_collage.memory.layout import Layout
from ds_collage.training import models, settings
from ds_collage.training.options import Options
from support.processes import ROOT

PAPER = ["--model", "gpt-30b", "--gpus", 16, "--gpu-memory", "40GB", "--tp", 8, "--pp", 2, "--zero", 1]


@pytest.fixture
def planned(command):
    def run(*flags):
        status, out, error = command("plan", *flags, "--json")
        assert status == 0, error
        return json.loads(out)

    return run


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


def test_the_limits_are_the_last_values_that_fit(planned):
    flags = [*PAPER, "--mode", "light", "--seq-len", 1024]
    limits = planned(*flags)
    for flag, key in (("--seq-len", "max_seq_len"), ("--micro-batch", "max_micro_batch")):
        assert [planned(*flags, flag, limits[key] + more)["fits"] for more in (0, 1)] == [True, False]


def test_a_gpt_layer_has_korthikantis_activations_and_twelve_h_squared_parameters():
    model, tokens = shapes.of(models.find("gpt-6.7b").config), 2048
    assert model.layer_matrices == 12 * 4096**2
    for tp in (1, 8):
        peak = plan.peak(model, Layout(gpus=tp, tp=tp, zero=0, seq_len=tokens), "plus", 0)
        layers = 32 + (peak.moment == "the start of backward")
        assert peak.parts["activations"] == layers * tokens * 4096 * (10 + 24 / tp)


@pytest.mark.parametrize("name", ["gpt-125m", "openllama-7b", "llama-tiny"])
@pytest.mark.parametrize(("zero", "expected"), [(0, 10), (1, 2 + 8 / 4), (2, 2 + 8 / 4), (3, 10 / 4)])
def test_weights_and_state_follow_the_formula_of_each_stage(name, zero, expected):
    model = models.find(name)
    parts = plan.peak(shapes.of(model.config), Layout(gpus=4, zero=zero), "plus", 0).parts
    assert parts["weights"] + parts["moments"] + parts["delta_or_master"] == expected * model.parameter_count()


def test_offload_and_activation_checkpointing_lower_the_peak(planned):
    flags = ["--model", "gpt-1.3b", "--gpus", 2]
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
        (["--gpus", 800, "--pp", 100], "more than the model's 56 layers"),
    ],
)
def test_impossible_layouts_are_named(command, flags, message):
    status, _, error = command("plan", *PAPER, *flags)
    assert (status, message in error) == (1, True)


@pytest.mark.parametrize("size", ["40 parsecs", "40", "0GB", "GB"])
def test_a_size_that_cannot_be_read_is_named(command, capsys, size):
    with pytest.raises(SystemExit):
        command("plan", *PAPER, "--gpu-memory", size)
    assert f"--gpu-memory: cannot read {size!r}" in capsys.readouterr().err


def test_exact_takes_what_plus_does_and_each_baseline_its_bytes(planned):
    modes = {"bf16": 6, "stochastic": 6, "kahan": 8, "plus": 10, "exact": 10, "fp32-moments": 10}
    modes |= {f"compact{size}": size - 2 for size in (9, 8, 7, 6)}
    result = planned("--model", "gpt-125m", "--mode", *modes)
    for mode, size in modes.items():
        parts = result["modes"][mode]["parts"]
        assert parts["weights"] + parts["moments"] + parts["delta_or_master"] == size * result["parameters"]


RECIPES = ROOT / "configs" / "recipes"
ENCODERS = {"bert-phase1": "bert-110m", "bert-phase2": "bert-340m", "roberta": "roberta-125m"}


@pytest.mark.parametrize("recipe", sorted(RECIPES.glob("*.json")), ids=lambda path: path.stem)
def test_each_recipe_suits_its_model(recipe):
    model, options = models.find(ENCODERS.get(recipe.stem, recipe.stem)), Options(recipe, config=recipe)
    config = settings.ds_config(options, model.config)
    assert "auto" not in json.dumps(config).replace("autotp", "")
    assert model.config.num_attention_heads % settings.tensor_degree(config, options) == 0
    assert (model.task == models.MASKED) == (recipe.stem in ENCODERS)
