"""The planned bytes of weights and optimizer state against those that a real engine holds, for varied models."""

import deepspeed
import pytest
import torch
import transformers

from ds_collage.memory.workload import Training, Workload
from ds_collage.training import architectures, model_config, runtime
from support import families

SMALL = families.settings("llama", num_hidden_layers=2)
EXPERTS = {"num_experts_per_tok": 2, "moe_intermediate_size": 48}
LATENT = families.settings("deepseek_v3")
MODELS = {
    # Routers, norms or gates that are built in fp32, or listed to be kept so.
    "deepseek_v3": LATENT,
    "deepseek_v2": LATENT | {"model_type": "deepseek_v2"},
    "glm4_moe": SMALL | EXPERTS | {"model_type": "glm4_moe", "n_routed_experts": 4},
    "ernie4_5_moe": SMALL
    | {"model_type": "ernie4_5_moe", "moe_num_experts": 4, "moe_k": 2, "moe_intermediate_size": 48},
    "gpt_oss": families.settings("gpt_oss"),
    # Layers that differ.
    "gemma4_text": SMALL
    | {"model_type": "gemma4_text", "num_hidden_layers": 6, "global_head_dim": 32, "vocab_size_per_layer_input": 300}
    | {"attention_k_eq_v": True, "num_global_key_value_heads": 1},
    "qwen3_next": SMALL | EXPERTS | {"model_type": "qwen3_next", "num_experts": 4, "num_hidden_layers": 4},
    "jamba": SMALL | {"model_type": "jamba", "num_experts": 2, "attn_layer_period": 2, "attn_layer_offset": 1},
    "mamba2": families.settings("mamba2"),
    # Tied weights, a table of positions, and a tower.
    "gpt2": families.settings("gpt2"),
    "cohere": SMALL | {"model_type": "cohere"},
    "llava": families.settings("llava"),
}


def _held(model_settings, config):
    model_config = transformers.AutoConfig.for_model(**model_settings)
    model = architectures.maker(architectures.task_of(model_config)).from_config(model_config, dtype=torch.bfloat16)
    engine = deepspeed.initialize(model=model, model_parameters=list(model.parameters()), config=config)[0]
    if not config["collage"]:  # stock AdamW makes its state in the first step
        engine.backward(engine(tokens := torch.ones(1, 4, dtype=torch.long, device=engine.device), labels=tokens).loss)
        engine.step()
    weights = [getattr(param, "ds_tensor", param) for param in model.parameters()]
    state = engine.basic_optimizer.state
    tensors = [value for each in state.values() for key, value in each.items() if key != "step"]
    own = {weight.untyped_storage().data_ptr() for weight in weights}
    masters = [master for master in state if master.untyped_storage().data_ptr() not in own]
    held = sum(weight.nbytes for weight in weights), sum(tensor.nbytes for tensor in [*tensors, *masters])
    runtime.free_engine(engine)
    return held


def _check(ranks, planned, saved, name, stage, collage, bf16=None, kind="AdamW", **data_types):
    config = {"train_batch_size": 1, "bf16": {"enabled": True, **(bf16 or {})}, "collage": collage}
    config |= {"zero_optimization": {"stage": stage, "reduce_bucket_size": 1e5}, "data_types": data_types}
    config["optimizer"] = {"type": kind, "params": {"torch_adam": True}}
    mode = collage["mode"] if collage else "fp32-master"
    flags = "--seq-len", 8, "--mode", mode, "--gpu-memory", "1GB", "--runtime-memory", "1000MB"
    result = planned("--model", saved(MODELS[name]), "--config", saved(config), *flags)
    parts, (held,) = result["parts"], ranks(1).run(_held, MODELS[name], config)
    assert not result["rough"], result["notes"]
    padding = 0 if stage == 3 else 16
    assert (parts["weights"], parts["moments"] + parts["delta_or_master"]) == pytest.approx(held, abs=padding)
    return result


@pytest.mark.parametrize("name", MODELS)
def test_a_model_has_the_modes_bytes_whatever_type_it_builds_its_parameters_in(ranks, planned, saved, name):
    result = _check(ranks, planned, saved, name, 2, {"mode": "compact7"})
    assert result["parts"]["moments"] + result["parts"]["delta_or_master"] == 3 * result["trainable_parameters"]


@pytest.mark.parametrize("collage", [{"mode": "compact7"}, False], ids=["compact7", "stock"])
@pytest.mark.parametrize("kept", ["auto", ["sinks"]], ids=str)
def test_stage_3_keeps_only_the_listed_parameters_in_fp32(ranks, planned, saved, kept, collage):
    result = _check(ranks, planned, saved, "gpt_oss", 3, collage, keep_in_fp32_modules=kept)
    assert kept == "auto" or result["parts"]["weights"] == 2 * result["parameters"] + 2 * 2 * 4  # layers × heads


@pytest.mark.parametrize(("stage", "state"), [(2, 6), (3, 4)])
def test_stock_with_its_bf16_flags_is_the_baseline_if_the_config_has_them(ranks, planned, saved, stage, state):
    flags = {"bf16_master_weights_and_grads": True, "bf16_optimizer_states": True}
    result = _check(ranks, planned, saved, "gpt2", stage, False, flags)
    assert result["parts"]["moments"] + result["parts"]["delta_or_master"] == state * result["parameters"]
    assert "16-bit master weights and moments" in " ".join(result["notes"])


@pytest.mark.parametrize(("name", "stage", "mode"), [("gpt2", 2, "exact"), ("gpt_oss", 3, "compact7")])
def test_muons_matrices_have_their_own_bytes(ranks, planned, saved, name, stage, mode):
    _check(ranks, planned, saved, name, stage, {"mode": mode}, kind="CollageMuon")


def test_layers_that_differ_can_be_split_and_repeated(command, saved):
    path = saved(MODELS["gemma4_text"])
    assert "1 key-value heads are not divisible" in command("plan", "--model", path, "--gpus", 2, "--tp", 2)[2]
    deeper = Workload(Training(model_config.find(str(path)).config)).with_layers(12)
    assert architectures.per_layer(deeper.training.config, "head_dim") == ([16] * 5 + [32]) * 2
