"""Model configs and ds_configs as people save and type them."""

import json

import pytest
import transformers
from accelerate import DeepSpeedPlugin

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


ACCELERATE = """\
compute_environment: LOCAL_MACHINE
distributed_type: DEEPSPEED
deepspeed_config:
  zero3_init_flag: true
  {settings}
num_processes: 8
"""


@pytest.fixture
def written(tmp_path):
    def write(text, name="accelerate config.yaml", encoding="utf-8"):
        (path := tmp_path / name).write_text(text, encoding=encoding)
        return path

    return write


def _plan_of(result):
    return result["layout"], result["modes"]


def test_accelerates_yaml_plans_like_the_ds_config_that_accelerate_makes_of_it(planned, saved, written):
    settings = {"zero_stage": 3, "gradient_accumulation_steps": 4, "offload_optimizer_device": "cpu"}
    made = DeepSpeedPlugin(**settings).deepspeed_config | {"bf16": {"enabled": True}, "steps_per_print": 1}
    lines = "\n  ".join(f"{key}: {value}" for key, value in settings.items())
    yaml = written(ACCELERATE.format(settings=lines) + "mixed_precision: 'bf16'\n", encoding="utf-8-sig")
    flags = ["--model", saved(LLAMA), "--seq-len", 8]
    result = planned(*flags, "--config", yaml)
    assert [result["layout"][key] for key in ("zero", "gpus", "accumulation", "offload")] == [3, 8, 4, True]
    assert _plan_of(result) == _plan_of(planned(*flags, "--config", saved(made), "--gpus", 8))
    assert planned(*flags, "--config", yaml, "--gpus", 2)["layout"]["gpus"] == 2


def test_accelerates_yaml_may_name_a_ds_config_and_may_be_json(planned, saved, written):
    config = saved({**BF16, "zero_optimization": {"stage": 1}, "collage": {"mode": "compact8"}})
    as_json = {"distributed_type": "DEEPSPEED", "deepspeed_config": {"deepspeed_config_file": str(config)}}
    flags = ["--model", saved(LLAMA), "--seq-len", 8]
    expected = _plan_of(planned(*flags, "--config", config, "--gpus", 8))
    beside_it = written(ACCELERATE.format(settings=f"deepspeed_config_file: {config.name}"))
    assert _plan_of(planned(*flags, "--config", beside_it)) == expected
    assert _plan_of(planned(*flags, "--config", saved(as_json | {"num_processes": 8}))) == expected


def test_convert_config_gives_the_ds_config_of_accelerates_yaml(command, written):
    status, printed, said = command("convert-config", written(ACCELERATE.format(settings="zero_stage: 3")))
    assert (status, json.loads(printed)["zero_optimization"]["stage"]) == (0, 3) and "deepspeed_config_file" in said


@pytest.mark.parametrize("name", ["plan", "convert-config"])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("learning_rate: 2.0e-5\nbf16: true\ngradient_accumulation_steps: 8\n", "neither a ds_config nor"),
        ('{"deepspeed": {"zero_optimization": {"stage": 3}}}', "its deepspeed key"),
        ("name: my run\ntrain_batch_size: 8\n", "such as 'name'"),
        ("distributed_type: MEGATRON_LM\n", "'MEGATRON_LM'"),
        ("distributed_type: DEEPSPEED\ndeepspeed_config:\nzero_stage: 3\n", "Indent it"),
        ("distributed_type: DEEPSPEED\ndeepspeed_confg:\n  zero_stage: 3\n", "Did you mean 'deepspeed_config'"),
        ("distributed_type: DEEPSPEED\ndeepspeed_config: [3\n", "not valid YAML"),
        (ACCELERATE.format(settings="zero_stag: 3"), "Did you mean 'zero_stage'"),
        (ACCELERATE.format(settings="zero_optimization: {stage: 3}"), "plain settings"),
        (ACCELERATE.format(settings="deepspeed_config_file: gone.json"), "gone.json does not exist"),
        (ACCELERATE.format(settings="").replace("8", "many"), "num_processes"),
    ],
)
def test_a_file_that_is_not_understood_is_refused_by_name(command, written, name, text, message):
    words = ["--model", "gpt-tiny", "--config"] if name == "plan" else []
    status, printed, error = command(name, *words, path := written(text))
    assert (status, printed, error.count("\n")) == (1, "", 1) and message in error and str(path) in error, error


FP16, ZENFLOW = {"fp16": {"enabled": True}}, {"zero_optimization": {"stage": 2, "zenflow": {}}}
NVME = {"zero_optimization": {"stage": 3, "offload_optimizer": {"device": "nvme", "nvme_path": "disk"}}}


@pytest.mark.parametrize(
    ("config", "flags", "message"),
    [
        (FP16, ["--mode", "compact7"], "is for bf16 weights"),
        (FP16 | {"collage": {"mode": "exact"}}, [], "is for bf16 weights"),
        (BF16 | ZENFLOW | {"collage": {}}, [], "zenflow"),
        (BF16 | NVME, ["--mode", "exact", "compact8"], "NVMe"),
        (BF16 | {"optimizer": {"type": "Lamb"}, "collage": {}}, [], "Lamb"),
        (BF16 | {"data_types": {"grad_accum_dtype": "fp32"}}, ["--zero", 0, "--mode", "exact"], "stage 0"),
    ],
)
def test_a_job_that_training_would_refuse_is_not_planned(command, saved, config, flags, message):
    status, _, error = command("plan", "--model", saved(LLAMA), "--config", saved(config), *flags)
    assert status == 1 and "Training would refuse" in error and message in error, error


def test_modes_that_a_stock_config_rules_out_are_left_out_and_named(planned, saved):
    flags = ["--model", saved(LLAMA), "--seq-len", 8, "--config"]
    result = planned(*flags, saved(BF16 | ZENFLOW))
    assert (list(result["modes"]), result["rough"]) == (["fp32-master"], True)
    assert "Training would refuse exact, compact8, compact7" in " ".join(result["notes"])
    assert list(planned(*flags, saved(BF16 | NVME))["modes"]) == ["fp32-master", "exact"]


def test_sequence_parallelism_splits_the_tokens_and_not_the_state(planned, saved, written, command):
    config = {**BF16, "zero_optimization": {"stage": 3}, "train_micro_batch_size_per_gpu": 1, "train_batch_size": 8}
    flags = ["--model", saved(LLAMA), "--mode", "exact", "--seq-len", 4096, "--gpus", 8, "--config"]
    whole, split = (
        planned(*flags, saved(config)),
        planned(*flags, shared := saved(config | {"sequence_parallel_size": 4})),
    )
    assert split["parts"]["logits"] == whole["parts"]["logits"] / 4
    assert (split["parts"]["moments"], split["layout"]["accumulation"]) == (whole["parts"]["moments"], 4)
    yaml = ACCELERATE.format(settings="zero_stage: 3") + "parallelism_config:\n  parallelism_config_sp_size: 4\n"
    assert planned(*flags, written(yaml))["parts"]["logits"] == split["parts"]["logits"]
    assert "sequence parallelism of 4 must divide" in command("plan", *flags, shared, "--gpus", 2)[2]


def test_pinned_buffers_are_rounded_up_to_a_power_of_two(planned, saved):
    def host(pinned):
        zero = {"stage": 2, "offload_optimizer": {"device": "cpu", "pin_memory": pinned}}
        config = saved({**BF16, "zero_optimization": zero, "optimizer": {"type": "AdamW"}})
        return planned("--model", "gpt-46m", "--config", config, "--mode", "compact7", "--seq-len", 8)

    count = host(False)["parameters"]
    assert 2**26 < 2 * count < 2**27
    assert (host(False)["host_bytes"], host(True)["host_bytes"]) == (7 * count, 3 * count + 2 * 2**27)
