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
    assert [mode for mode in ("bf16", "light", "plus", "fp32-master") if result["modes"][mode]["fits"]] == fitting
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
    ("name", "gib"),
    [("l40s", 44.4), ("A10G", 22.05), ("L4", 22.05), ("NVIDIA A100-SXM4-80GB", 79.2), ("4090", 23.6)]
    + [("AMD Instinct MI300X", 191.98), ("mi250", 63.98)],
)
def test_a_card_has_the_memory_that_it_really_offers(name, gib):
    assert values.known_card(name).bytes / 2**30 == pytest.approx(gib)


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
    flags = ["--model", "gpt-125m", "--gpu-memory", memory, "--runtime-memory", "1GB", *flags]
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


def test_lora_on_experts_is_traced_and_said_to_save_next_to_nothing(planned, saved):
    flags = ["--model", saved(families.settings("qwen3_moe")), "--seq-len", 64, "--runtime-memory", "0.01MB"]
    result, full = planned(*flags, "--lora-rank", 1), planned(*flags)
    assert result["trainable_parameters"] > 3 * 8 * (64 + 96)  # so each expert has an adapter
    assert not result["rough"]
    longer = planned(*flags, "--lora-rank", 1, "--seq-len", 2048)
    assert "next to nothing" in (notes := " ".join(longer["notes"])) and "LoRA" in notes
    assert "next to nothing" not in " ".join(full["notes"])


def test_every_default_table_has_the_recommended_modes_beside_stock(planned, saved):
    flags, wanted = ["--model", "gpt-tiny", "--seq-len", 8], {"fp32-master", "exact", "compact8", "compact7"}
    assert set(planned(*flags)["modes"]) == wanted | {"bf16", "light", "plus"}
    assert set(planned(*flags, "--config", saved({"zero_optimization": {"stage": 2}}))["modes"]) == wanted


def test_large_logits_are_named_and_a_chunked_loss_keeps_one_tile(planned, saved):
    model = saved(families.settings("llama", vocab_size=150_000))
    flags = ["--model", model, "--mode", "exact", "--seq-len", "32k", "--gpu", "H100"]
    whole, chunked = planned(*flags), planned(*flags, "--loss", "chunked")
    assert (whole["layout"]["seq_len"], whole["parts"]["logits"]) == (32768, 12 * 32768 * 150_000)
    assert chunked["parts"]["logits"] == 2 * 4096 * 32768
    assert ["--loss chunked" in " ".join(result["notes"]) for result in (whole, chunked)] == [True, False]
    most = chunked["max_micro_batch"]
    assert [planned(*flags, "--loss", "chunked", "--micro-batch", most + n)["fits"] for n in (0, 1)] == [True, False]


def test_a_chunked_loss_needs_an_output_layer(command, saved):
    classifier = saved(families.settings("llama", architectures=["LlamaForSequenceClassification"]))
    assert (
        "--loss chunked needs a linear output layer" in command("plan", "--model", classifier, "--loss", "chunked")[2]
    )


@pytest.mark.parametrize(("zero", "share"), [(2, 1), (3, 4)])
def test_a_reference_model_is_a_copy_of_the_weights_that_only_stage_3_partitions(planned, zero, share):
    flags = ["--model", "llama-tiny", "--mode", "exact", "--seq-len", 64, "--gpus", 4, "--zero", zero]
    alone, beside = planned(*flags), planned(*flags, "--reference-model")
    assert beside["parts"]["reference_model"] == 2 * alone["parameters"] / share
    assert beside["peak_bytes"] >= alone["peak_bytes"] + beside["parts"]["reference_model"]


def test_on_many_ranks_no_mode_pays_for_small_parameter_groups(planned):
    flags = ["--model", "gpt-1.3b", "--gpus", 64, "--zero", 2, "--seq-len", 8, "--mode", "compact7", "fp32-master"]
    best, small = (planned(*flags, *more) for more in ([], ["--group-size", 250_000_000]))
    assert best["peak_bytes"] == pytest.approx(small["peak_bytes"], rel=1e-3)
    assert best["modes"]["fp32-master"]["peak_bytes"] < small["modes"]["fp32-master"]["peak_bytes"]


def test_each_kind_of_parallelism_adds_a_communicator_and_a_tight_fit_is_named(planned):
    def runtime(*flags):
        return planned("--model", "gpt-tiny", "--mode", "exact", "--seq-len", 8, *flags)["parts"]["runtime"] - 2**30

    assert [runtime(), runtime("--gpus", 2), runtime("--gpus", 2, "--gpu", "H100")] == [0, 0.5e9, 1e9]
    assert runtime("--gpus", 4, "--tp", 2) == 1e9 and runtime("--gpus", 4, "--runtime-memory", "1GB") == 0
    assert "tight fit for fp32-master" in " ".join(planned(*PAPER, "--seq-len", 1024)["notes"])


def test_a_gpu_before_ampere_keeps_all_scores_of_grouped_queries(planned, saved, command):
    def kept(gpu, **changes):
        model = saved(families.settings("llama", **changes))
        return planned("--model", model, "--gpu", gpu, "--mode", "plus", "--seq-len", 1024)["activation_bytes"]

    scores = 3 * 4 * 1024**2 * 4  # for each layer and head, in fp32
    assert kept("T4") - kept("L4") == pytest.approx(scores, rel=0.1)
    assert kept("T4", num_key_value_heads=4) == kept("L4", num_key_value_heads=4)
    assert "no bf16" in command("plan", "--model", "gpt-tiny", "--gpu", "V100-32GB", "--mode", "plus")[1]
    assert "FlashAttention" in command("plan", "--model", "gpt-tiny", "--gpu", "T4", "--attention", "flash")[2]


@pytest.mark.parametrize(
    ("name", "published"),
    [("smollm2-135m", 134_515_008), ("llama-3.1-8b", 8_030_261_248), ("llama-3.1-70b", 70_553_706_496)]
    + [("qwen3-8b", 8_190_735_360), ("qwen3-30b-a3b", 30_532_122_624)],
)
def test_a_known_models_preset_has_its_number_of_parameters(name, published):
    assert models.find(name).parameter_count() == published


def test_a_downloaded_model_is_never_taken_for_the_preset_of_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    models.find("llama-tiny").build().save_pretrained("Qwen3-8B")
    assert (models.find("Qwen3-8B").pretrained, models.find("qwen3-8b").pretrained) == ("Qwen3-8B", None)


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
    data_parallel = 8 // settings.tensor_degree(config, options)  # on the paper's eight GPUs
    micro_batch, total = (
        json.loads(recipe.read_text())[f"train_{key}"] for key in ("micro_batch_size_per_gpu", "batch_size")
    )
    assert total / (micro_batch * data_parallel) <= 128
