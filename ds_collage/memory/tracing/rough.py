"""A guess for a model that cannot be traced: every module with a matrix keeps a row of input and of output."""

from typing import Any

import numpy as np

from ds_collage.memory.tracing.chunked_loss import TILE_WIDTH
from ds_collage.memory.tracing.timeline import BACKWARD, END, FORWARD, GRADIENT, LOSS, START, Event, Timeline
from ds_collage.training import architectures

_BYTES_PER_LOGIT = 12  # fp32 log-probabilities, their gradient, and the gradient of the logits


def guess(model: Any, tokens: int, checkpointing: bool, chunked_loss: bool) -> Timeline:
    vocabulary, layers = architectures.size(model.config, "vocab_size"), architectures.layers(model.config) or 1
    modules = [(name, dict(module.named_parameters(name, recurse=False))) for name, module in model.named_modules()]
    widths = [
        sum(sum(param.shape[-2:]) for param in params.values() if param.dim() > 1 and vocabulary not in param.shape)
        for _, params in modules
    ]
    kept = 2.0 * tokens * np.cumsum(widths)
    if checkpointing and kept[-1]:
        kept *= 1 / layers + 2 * tokens * architectures.hidden_size(model.config) * layers / kept[-1]
    points = [(Event(START), 0, 0, 0)]
    points += [(Event(FORWARD, name), held, 0, 0) for (name, _), held in zip(modules, kept, strict=True)]
    logits = tokens * (2 * TILE_WIDTH if chunked_loss else _BYTES_PER_LOGIT * vocabulary)
    points.append((Event(LOSS), kept[-1], logits, 0))
    waiting = {name for name, param in model.named_parameters() if param.requires_grad}
    for (name, params), held in zip(modules[::-1], kept[::-1], strict=True):
        points.append((Event(BACKWARD, name), held, 0, 0))
        points += [(Event(GRADIENT, key), held, 0, 2 * params[key].numel()) for key in params if key in waiting]
    events, *kinds = zip(*points, (Event(END), 0, 0, 0), strict=True)
    return Timeline(events, np.arange(len(events)), np.array(kinds, float))
