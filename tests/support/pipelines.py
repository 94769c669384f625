"""A small pipeline with a tied embedding. These run inside the ranks."""

import torch
from deepspeed.pipe import LayerSpec, PipelineModule, TiedLayerSpec
from torch import nn

from support import toy


def _head(embedding, x):
    return nn.functional.linear(x, embedding.weight)


def _loss(logits, labels):
    return nn.functional.cross_entropy(logits.float(), labels)


def pipeline(stages, stage, mode, **settings):
    def embedding(**options):
        return TiedLayerSpec("embedding", nn.Embedding, toy.VOCABULARY, 13, **options)

    layers = [embedding(), *(LayerSpec(nn.Linear, 13, 13) for _ in range(4)), embedding(forward_fn=_head)]
    module = PipelineModule(
        layers, stages, loss_fn=_loss, seed_layers=True, seed_fn=torch.manual_seed, partition_method="uniform"
    )
    settings |= {"gradient_accumulation_steps": 2, "gradient_clipping": 0.5}
    return toy.engine(stage, mode, module=module.half() if "fp16" in settings else module.bfloat16(), **settings)


def train_pipeline(engine, steps):
    for _ in range(steps):
        batches = [toy.batch(engine, micro_step) for micro_step in range(2)]
        engine.train_batch(iter([(tokens, (tokens * 7 + 1) % toy.VOCABULARY) for tokens in batches]))
    return float(engine.get_global_grad_norm())
