"""Tiny transformers models whose experts AutoEP spreads over the ranks. These run inside the ranks."""

import re

import deepspeed
import torch
import transformers

from support import toy

_SIZES = {"vocab_size": toy.VOCABULARY, "hidden_size": 16, "intermediate_size": 24, "num_hidden_layers": 2}
_SIZES |= {"num_attention_heads": 2, "num_key_value_heads": 2, "num_experts_per_tok": 2}
_OWN_SIZES = {
    "mixtral": {"num_local_experts": 4},
    # With shared experts, and a router that has a buffer.
    "deepseek_v3": {"n_routed_experts": 4, "n_group": 1, "topk_group": 1, "first_k_dense_replace": 1}
    | {"moe_intermediate_size": 8, "q_lora_rank": 8, "kv_lora_rank": 8, "qk_nope_head_dim": 4, "qk_rope_head_dim": 4}
    | {"v_head_dim": 4},
}


def model(seed=0, kind="mixtral"):
    torch.manual_seed(seed)
    config = transformers.AutoConfig.for_model(kind, **_SIZES, **_OWN_SIZES[kind], initializer_range=0.2)
    module = transformers.AutoModelForCausalLM.from_config(config).bfloat16()
    for name, buffer in module.named_buffers():
        if name.endswith("e_score_correction_bias"):
            buffer.normal_(std=0.1)
    return module


def engine(stage, parallel_size, mode="exact", seed=0, kind="mixtral", frozen=None, **settings):
    module = model(seed, kind)
    for name, param in module.named_parameters():
        param.requires_grad_(not (frozen and frozen in name))
    experts = {"enabled": True, "autoep_size": parallel_size, "use_grouped_mm": False}
    return deepspeed.initialize(model=module, config=toy.config(stage, mode, expert_parallel=experts, **settings))[0]


def train(engine, steps):
    for _ in range(steps):
        tokens = toy.batch(engine).view(1, -1)
        engine.backward(engine(tokens, labels=tokens).loss)
        engine.step()


def everything(engine, keys=("exp_avg", "exp_avg_sq")):
    """Weights and moments, with each layer's experts gathered from all ranks."""
    (group,) = engine.expert_parallel_group.values()

    def whole(name, tensor):
        if not re.search(r"\.experts\.w\d$", name):
            return tensor
        torch.distributed.all_gather_object(parts := [None] * group.size(), tensor, group)
        return torch.cat(parts)

    found = {"weights": toy.weights(engine), "visible": {}}
    for name, param in engine.module.state_dict(keep_vars=True).items():
        with deepspeed.zero.GatheredParameters([param]):  # one by one, since experts have ranks of their own
            found["visible"][name] = param.detach().to("cpu", copy=True)
    found |= toy.moments(engine, keys)
    return {key: {name: whole(name, tensor) for name, tensor in found[key].items()} for key in found}
