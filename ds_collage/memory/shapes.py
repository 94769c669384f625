"""The sizes of a model that decide its memory, read on the meta device so that nothing is allocated."""

import copy
import re
from dataclasses import dataclass
from typing import Any

import torch

_LAYER_NUMBER = re.compile(r"\.(\d+)\.")


@dataclass(frozen=True)
class Shapes:
    layers: int
    hidden: int
    heads: int
    key_value_heads: int
    head_size: int
    mlp_width: int
    vocabulary: int
    gated_mlp: bool
    rms_norm: bool
    tied: bool
    # Parameter counts. Tensor parallelism splits matrices, and every rank has all of the rest.
    layer_matrices: int
    layer_rest: int
    largest_layer_matrix: int
    embedding: int
    head: int
    other: int

    @property
    def parameters(self) -> int:
        ends = self.embedding + (0 if self.tied else self.head) + self.other
        return self.layers * (self.layer_matrices + self.layer_rest) + ends


def of(config: Any) -> Shapes:
    """Layers are taken to be alike, on average."""
    from transformers import AutoModelForCausalLM

    try:
        with torch.device("meta"):
            model = AutoModelForCausalLM.from_config(copy.deepcopy(config))
    except ValueError as error:
        raise ValueError(
            f"A {config.model_type} model is not a causal language model that transformers builds."
        ) from error
    config = config.get_text_config()
    embedding, head = model.get_input_embeddings().weight, model.get_output_embeddings().weight
    params = dict(model.named_parameters())
    in_layers = {name: param for name, param in params.items() if _LAYER_NUMBER.search(name)}
    matrices = [param.numel() for param in in_layers.values() if param.dim() > 1]
    outside = [param for name, param in params.items() if name not in in_layers]
    layers, hidden, heads = config.num_hidden_layers, config.hidden_size, config.num_attention_heads
    widths = (getattr(config, key, None) for key in ("intermediate_size", "n_inner", "ffn_dim"))
    return Shapes(
        layers=layers,
        hidden=hidden,
        heads=heads,
        key_value_heads=getattr(config, "num_key_value_heads", None) or heads,
        head_size=getattr(config, "head_dim", None) or hidden // heads,
        mlp_width=next(filter(None, widths), 4 * hidden),
        vocabulary=config.vocab_size,
        gated_mlp=any("gate" in name for name in in_layers),
        rms_norm=hasattr(config, "rms_norm_eps"),
        tied=head is embedding,
        layer_matrices=sum(matrices) // layers,
        layer_rest=(sum(param.numel() for param in in_layers.values()) - sum(matrices)) // layers,
        largest_layer_matrix=max(matrices),
        embedding=embedding.numel(),
        head=head.numel(),
        other=sum(param.numel() for param in outside if param is not embedding and param is not head),
    )
