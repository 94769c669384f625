"""Shrunken configs of many architectures."""

_DECODER = {"hidden_size": 64, "intermediate_size": 160, "num_hidden_layers": 3, "num_attention_heads": 4}
_DECODER |= {"vocab_size": 300, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
_GROUPED = {**_DECODER, "num_key_value_heads": 2, "head_dim": 16}
_EXPERTS = {"num_local_experts": 4, "num_experts_per_tok": 2}
_SEQ2SEQ = {
    "d_model": 64,
    "vocab_size": 300,
    "pad_token_id": 0,
    "bos_token_id": 1,
    "eos_token_id": 2,
    "decoder_start_token_id": 1,
    "dropout": 0.0,
}
_SEQ2SEQ |= {
    f"{side}_{key}": value
    for side in ("encoder", "decoder")
    for key, value in {"layers": 2, "attention_heads": 4, "ffn_dim": 160}.items()
}
_NO_DROPOUT = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
_TOWER = {"hidden_size": 32, "intermediate_size": 96, "patch_size": 14}
_SPACE = {"hidden_size": 64, "num_hidden_layers": 2, "vocab_size": 300}

# For each: the class that users load, and its settings. A CPU cannot fuse attention with dropout or T5's bias.
FAMILIES = {
    "llama": ("CausalLM", _GROUPED),
    "gpt_neox": ("CausalLM", _DECODER),
    "gpt2": ("CausalLM", {**_DECODER, "n_inner": 160, "resid_pdrop": 0, "embd_pdrop": 0, "attn_pdrop": 0}),
    "mistral": ("CausalLM", {**_GROUPED, "sliding_window": 32}),
    "phi3": ("CausalLM", _DECODER),
    "qwen3": ("CausalLM", _GROUPED),
    "gemma3_text": ("CausalLM", {**_GROUPED, "sliding_window": 32, "num_hidden_layers": 6}),
    "mixtral": ("CausalLM", {**_GROUPED, **_EXPERTS}),
    "qwen3_moe": ("CausalLM", {**_GROUPED, "num_experts": 8, "num_experts_per_tok": 2, "moe_intermediate_size": 48}),
    "deepseek_v3": (
        "CausalLM",
        {**_DECODER, "num_key_value_heads": 4, "first_k_dense_replace": 1, "moe_intermediate_size": 48}
        | {"n_routed_experts": 8, "num_experts_per_tok": 2, "n_group": 2, "topk_group": 1, "kv_lora_rank": 16}
        | {"q_lora_rank": 24, "qk_rope_head_dim": 8, "qk_nope_head_dim": 16, "v_head_dim": 24},
    ),
    "gpt_oss": ("CausalLM", {**_GROUPED, **_EXPERTS, "num_hidden_layers": 2, "sliding_window": 32}),
    "mamba": ("CausalLM", _SPACE),
    "mamba2": (
        "CausalLM",
        {**_SPACE, "num_heads": 8, "head_dim": 16, "n_groups": 2, "state_size": 16, "chunk_size": 32},
    ),
    "bert": ("MaskedLM", {**_DECODER, **_NO_DROPOUT}),
    "t5": (
        "Seq2SeqLM",
        {"d_model": 64, "d_ff": 160, "d_kv": 16, "num_layers": 2, "num_heads": 4, "vocab_size": 300}
        | {"dropout_rate": 0.0, "decoder_start_token_id": 0, "attn_implementation": "eager"},
    ),
    "bart": ("Seq2SeqLM", _SEQ2SEQ),
    "whisper": ("SpeechSeq2Seq", {**_SEQ2SEQ, "max_source_positions": 100, "max_target_positions": 128}),
    "llava": (
        "ImageTextToText",
        {
            "text_config": {"model_type": "llama", **_GROUPED},
            "vision_config": {"model_type": "clip_vision_model", **_TOWER, "image_size": 112}
            | {"num_hidden_layers": 3, "num_attention_heads": 2},
            "image_token_index": 299,
        },
    ),
    "qwen2_5_vl": (
        "ImageTextToText",
        {
            "text_config": {**_GROUPED, "rope_scaling": {"type": "mrope", "mrope_section": [2, 3, 3]}},
            "vision_config": {
                **_TOWER,
                "depth": 2,
                "num_heads": 2,
                "out_hidden_size": 64,
                "fullatt_block_indexes": [1],
            },
            "image_token_id": 299,
        },
    ),
}


def settings(family, **changes):
    return {"model_type": family, **FAMILIES[family][1], **changes}
