"""Model configs and ds_configs as people save and type them."""

import json

import pytest
import transformers

from ds_collage.training import models
from support import families

LLAMA = families.settings("llama", num_hidden_layers=1)
ONE_MODE = ["--mode", "exact", "--seq-len", 64]


def _figures(result):
    return result["parameters"], result["peak_bytes"], result["rough"]


@pytest.mark.parametrize(
    "changes",
    [
        {"hidden_size": "64", "rms_norm_eps": "1e-6", "tie_word_embeddings": "False"},
        {"hidden_size": 64.0, "num_hidden_layers": 1.0},
        {"torch_dtype": "auto"},
        {"dtype": "auto", "pad_token_id": None},
        {"dtype": "float32", "use_cache": True},
        {"_attn_implementation": "flash_attention_2"},
        {"attn_implementation": "kernels-community/flash-attn3"},
        {"n_layer": 7},
    ],
    ids=str,
)
def test_a_model_config_as_typed_plans_like_a_clean_one(planned, saved, changes):
    clean, typed = (planned("--model", saved(settings), *ONE_MODE) for settings in (LLAMA, LLAMA | changes))
    assert _figures(typed) == pytest.approx(_figures(clean), rel=1e-4)


def test_a_folder_is_read_like_its_file(planned, saved, tmp_path):
    text = f"// my model\r\n{json.dumps(LLAMA)[:-1]},}}"
    (tmp_path / "config.json").write_text(text, encoding="utf-8-sig")
    assert _figures(planned("--model", tmp_path, *ONE_MODE)) == _figures(planned("--model", saved(LLAMA), *ONE_MODE))


def test_a_file_that_holds_an_infinity_as_transformers_saves_it(planned, tmp_path):
    transformers.AutoConfig.for_model(**families.settings("mamba2")).save_pretrained(tmp_path)
    assert not planned("--model", tmp_path / "config.json", *ONE_MODE)["rough"]


def _without(key):
    return {name: value for name, value in LLAMA.items() if name != key}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (_without("num_hidden_layers") | {"num_layers": 2}, "'num_layers'. Did you mean 'num_hidden_layers'"),
        (_without("num_hidden_layers") | {"n_layer": 2}, "'n_layer'"),
        (_without("hidden_size") | {"hiden_size": 64}, "'hiden_size'"),
        *((LLAMA | {"hidden_size": size}, "hidden_size") for size in (None, "big", 0, -1, 64.5, 2**40, [64], True)),
        (LLAMA | {"num_hidden_layers": 10**9}, "from 1 to 1,024"),
        (LLAMA | {"num_attention_heads": 0}, "num_attention_heads is 0"),
        (LLAMA | {"hidden_size": 2**26, "intermediate_size": 2**26}, "the limit is 10,000,000,000,000"),
        *((LLAMA | {"rotary_pct": share}, "rotary_pct is") for share in (None, "n/a", float("nan"), float("inf"))),
        (LLAMA | {"hidden_act": "tickle"}, "tickle"),
        ({"model_type": "llava", "text_config": {"num_hidden_layers": 10**9}}, "from 1 to 1,024"),
        (LLAMA | {"model_type": "lama"}, "Did you mean 'llama'"),
        (_without("model_type"), "no model_type"),
        ({"model_type": "mine", "auto_map": {"AutoConfig": "mine.Config"}}, "custom code"),
        ({"peft_type": "LORA"}, "is an adapter"),
    ],
)
def test_a_bad_model_config_gets_one_line_that_names_the_cause(command, saved, settings, message):
    status, printed, error = command("plan", "--model", saved(settings))
    assert (status, printed, error.count("\n")) == (1, "", 1) and message in error and len(error) < 600, error


def test_keys_that_the_plan_ignores_are_named(planned, saved):
    quantized = planned("--model", saved(LLAMA | {"quantization_config": {"quant_method": "fp8"}}), *ONE_MODE)
    assert "quantization_config" in quantized["notes"][0]
    with pytest.warns(UserWarning, match="'n_kv_heads'. Did you mean 'num_key_value_heads'"):
        planned("--model", saved(_without("num_key_value_heads") | {"n_kv_heads": 1}), *ONE_MODE)


def test_an_adapter_is_planned_on_its_base_and_never_trained_as_it(planned, saved, tmp_path):
    base = saved(LLAMA)
    adapter = {"peft_type": "LORA", "base_model_name_or_path": str(base), "r": 2, "target_modules": ["q_proj"]}
    (tmp_path / "adapter_config.json").write_text(json.dumps(adapter))
    expected = planned("--model", base, "--lora-rank", 2, "--lora-targets", "q_proj", *ONE_MODE)
    assert _figures(planned("--model", tmp_path, *ONE_MODE)) == _figures(expected)
    with pytest.raises(ValueError, match="Pass its base model"):
        models.find(str(tmp_path))


OWN_CODE = """
import pathlib
from transformers import LlamaConfig, LlamaForCausalLM
pathlib.Path({ran!r}).touch()
class Config(LlamaConfig):
    model_type = "mine"
class Model(LlamaForCausalLM):
    config_class = Config
"""


def test_a_models_own_code_runs_only_when_asked(command, planned, saved, tmp_path, monkeypatch):
    monkeypatch.setattr(transformers.dynamic_module_utils, "HF_MODULES_CACHE", str(tmp_path / "modules"))
    (folder := tmp_path / "model").mkdir()
    (folder / "mine.py").write_text(OWN_CODE.format(ran=str(ran := tmp_path / "ran")))
    own = {"auto_map": {"AutoConfig": "mine.Config", "AutoModelForCausalLM": "mine.Model"}}
    (folder / "config.json").write_text(json.dumps(LLAMA | own))
    expected = _figures(planned("--model", folder, *ONE_MODE))
    (folder / "config.json").write_text(json.dumps(LLAMA | own | {"model_type": "mine"}))
    assert command("plan", "--model", folder)[0] == 1 and not ran.exists()
    assert _figures(planned("--model", folder, "--trust-remote-code", *ONE_MODE)) == expected and ran.exists()


BF16 = {"bf16": {"enabled": "auto"}}


def test_a_ds_config_sets_the_layout_and_the_mode_and_flags_override_it(planned, saved):
    zero = {"stage": "3", "offload_optimizer": {"device": "cpu", "pin_memory": "auto"}, "reduce_bucket_size": "auto"}
    config = {**BF16, "zero_optimization": zero, "train_batch_size": 48, "train_micro_batch_size_per_gpu": 3}
    flags = ["--model", saved(LLAMA), "--gpus", 4, "--config", saved(config | {"collage": {"mode": "Compact8"}})]
    result, keys = planned(*flags), ("zero", "offload", "micro_batch", "accumulation")
    assert (result["mode"], *map(result["layout"].get, keys)) == ("compact8", 3, True, 3, 4)
    result = planned(*flags, "--zero", 1, "--micro-batch", 6, "--mode", "plus")
    assert (result["mode"], *map(result["layout"].get, keys)) == ("plus", 1, True, 6, 2)


def test_what_a_ds_config_leaves_out_is_deepspeeds_default_and_auto_is_the_trainers(planned, saved):
    def buffers(**zero):
        config = saved({**BF16, "zero_optimization": {"stage": 2, **zero}})
        return planned("--model", saved(LLAMA), "--config", config, *ONE_MODE)["parts"]["buffers"]

    assert buffers() == pytest.approx(1e9, rel=1e-3) and buffers(overlap_comm=True) == pytest.approx(2e9, rel=1e-3)
    assert buffers(reduce_bucket_size="auto") == buffers(reduce_bucket_size=64**2) < 1e5


def test_with_a_ds_config_stock_adamw_has_the_tools_one_large_group(planned, saved):
    flags = ["--model", "gpt-1.3b", "--seq-len", 8, "--mode", "fp32-master"]
    config = saved({**BF16, "zero_optimization": {"stage": 2, "reduce_bucket_size": "auto"}})
    real, best = planned(*flags, "--config", config), planned(*flags)
    assert (real["peak_bytes"] - real["parts"]["runtime"]) / real["parameters"] == pytest.approx(22, rel=0.01)
    assert best["peak_bytes"] < 0.9 * real["peak_bytes"]


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"zero_optimization": {"stage": 5}}, "stage"),
        ({"zero_optimization": {"stage": 2, "reduce_bucket": 5}}, "reduce_bucket"),
        ({"zero_optimization": {"stage": 2, "reduce_bucket_size": -1}}, "reduce_bucket_size"),
        ({"zero_optimization": 3}, "zero_optimization"),
        ({"gradient_accumulation_steps": 0}, "gradient_accumulation_steps"),
        ({"train_batch_size": 3}, "train_batch_size of 3"),
        ({"collage": {"mode": "compact5"}}, "compact5"),
        (LLAMA, "--model"),
    ],
)
def test_a_bad_ds_config_gets_one_line(command, saved, config, message):
    status, _, error = command("plan", "--model", saved(LLAMA), "--gpus", 2, "--config", saved(config))
    assert (status, error.count("\n")) == (1, 1) and message in error, error
