"""A transformers decoder as a DeepSpeed pipeline, with its blocks split over tensor-parallel ranks if asked."""

from typing import Any

import torch
from deepspeed.pipe import PipelineModule, TiedLayerSpec
from deepspeed.runtime.pipe.topology import PipelineParallelGrid, PipeModelDataParallelTopology
from deepspeed.runtime.utils import partition_balanced
from torch import Tensor, nn

from ds_collage.training import placeholder_model, runtime

# For the architectures whose blocks need nothing but rotary positions: the name of the last norm.
FINAL_NORM = {"gpt_neox": "final_layer_norm", "llama": "norm"}


class _Block(nn.Module):
    def __init__(self, block: nn.Module, rotary: nn.Module) -> None:
        super().__init__()
        self.block, self.rotary = block, rotary

    def forward(self, hidden: Tensor) -> Tensor:
        positions = torch.arange(hidden.shape[1], device=hidden.device)[None]
        # Without a mask, transformers' default attention is causal.
        output = self.block(hidden, attention_mask=None, position_embeddings=self.rotary(hidden, positions))
        return output[0] if isinstance(output, tuple) else output  # a tuple in transformers 4


class _Elsewhere(nn.Module):
    """A block of another stage. It has no forward, so it cannot be run by mistake."""


def _project_on_embedding(embedding: Any, hidden: Tensor) -> Tensor:
    return nn.functional.linear(hidden, embedding.weight)


def _next_token_loss(logits: Tensor, tokens: Tensor) -> Tensor:
    return nn.functional.cross_entropy(logits[:, :-1].flatten(0, 1).float(), tokens[:, 1:].flatten())


def _layers(model: Any) -> list[Any]:
    base, embedding, head = model.base_model, model.get_input_embeddings(), model.get_output_embeddings()
    if head.weight is embedding.weight:

        class Shared(nn.Module):
            """Returns the existing embedding to TiedLayerSpec, which wants a class to call."""

            def __new__(cls) -> Any:
                return model.get_input_embeddings()

        embedding = TiedLayerSpec("embedding", Shared)
        head = TiedLayerSpec("embedding", Shared, forward_fn=_project_on_embedding)
    dropout = [base.emb_dropout] if hasattr(base, "emb_dropout") else []
    blocks = [_Block(block, base.rotary_emb) for block in base.layers]
    return [embedding, *dropout, *blocks, getattr(base, FINAL_NORM[model.config.model_type]), head]


def _drop_other_stages(model: Any, stages: int, own: int) -> None:
    """Drops the other stages' blocks before anything splits or moves them. DeepSpeed divides them the same way."""
    layers, blocks = _layers(model), model.base_model.layers
    bounds = partition_balanced([int(isinstance(layer, _Block)) for layer in layers], stages)
    kept = {layer.block for layer in layers[bounds[own] : bounds[own + 1]] if isinstance(layer, _Block)}
    for index, block in enumerate(blocks):
        blocks[index] = block if block in kept else _Elsewhere()


def as_pipeline(
    model: Any, stages: int, tp: int, activation_checkpointing: bool, has_placeholders: bool
) -> tuple[Any, dict[Any, str]]:
    """Returns the pipeline, and its parameters' names in the model. The model keeps only this stage's weights."""
    topology = PipeModelDataParallelTopology(stages, tp, torch.distributed.get_world_size() // (stages * tp))
    split = {}
    if has_placeholders:  # its checkpoints would not say how the other stages are split, but it saves none
        _drop_other_stages(model, stages, topology.get_coord(torch.distributed.get_rank()).pipe)
    if tp > 1:
        split = runtime.split_linear_layers(model, PipelineParallelGrid(topology).get_slice_parallel_group())
    pipeline = PipelineModule(
        _layers(model),
        topology=topology,
        loss_fn=_next_token_loss,
        partition_method="type:_Block",
        activation_checkpoint_interval=int(activation_checkpointing),
        checkpointable_layers=["_Block"],
    )
    if has_placeholders:
        placeholder_model.fill(pipeline)
    if split:
        pipeline.universal_checkpoint_info = split
    own, names = set(pipeline.parameters()), {}
    for name, param in model.named_parameters():
        if param in own:
            names[param] = name
        else:
            param.data = param.data.new_empty(0)
    return pipeline, names
