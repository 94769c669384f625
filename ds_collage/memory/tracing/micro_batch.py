"""Traces one forward and backward pass of a model on the meta device, or estimates it if that fails."""

import functools
import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
import transformers
from torch import Tensor, nn

from ds_collage._patching import replaced
from ds_collage.memory.tracing import stand_ins, timeline
from ds_collage.memory.tracing.recorder import Recorder
from ds_collage.memory.tracing.stand_ins import TILE_WIDTH
from ds_collage.memory.tracing.timeline import BACKWARD, END, FORWARD, GRADIENT, LOSS, START, Event, Timeline
from ds_collage.training import architectures

_IMAGE_SIDE = 448  # for towers that take any size


class Recipe(NamedTuple):
    """How a micro-batch runs, beyond what the model itself decides."""

    chunked_loss: bool = False
    triton: bool = True  # whether a chunked loss has its kernels
    reference_model: bool = False
    before_ampere: bool = False
    sequence_ranks: int = 1
    autocast: bool = False  # Accelerate turns it on in a job without an engine


def _first_tensor(output: Any) -> Any:
    while isinstance(output, tuple | list | dict) and output:
        output = next(iter(output.values() if isinstance(output, dict) else output))
    return output


@contextmanager
def _marking(model: Any, recorder: Recorder) -> Iterator[None]:
    """Records the events that DeepSpeed acts on. Gradients are dropped at once: ZeRO's memory is planned apart."""
    head = model.get_output_embeddings()

    def before_forward(name: str, module: nn.Module, _: Any) -> None:
        recorder.mark(Event(recorder.forward_event, name))
        if module is head:
            recorder.vocabulary = architectures.size(model.config, "vocab_size")

    def after_forward(name: str, _: nn.Module, __: Any, output: Any) -> None:
        if getattr(tensor := _first_tensor(output), "grad_fn", None):
            tensor.register_hook(lambda _: recorder.mark(Event(BACKWARD, name)))

    def after_gradient(name: str, param: Tensor) -> None:
        recorder.label(param.grad, timeline.GRADIENTS)
        recorder.mark(Event(GRADIENT, name))
        recorder.vocabulary = param.grad = None

    with ExitStack() as hooks:
        for name, module in model.named_modules():
            hooks.enter_context(module.register_forward_pre_hook(functools.partial(before_forward, name)))
            hooks.enter_context(module.register_forward_hook(functools.partial(after_forward, name)))
        for name, param in model.named_parameters():
            if param.requires_grad:
                hooks.enter_context(param.register_hook(lambda grad: recorder.label(grad, timeline.GRADIENTS)))
                hooks.enter_context(param.register_post_accumulate_grad_hook(functools.partial(after_gradient, name)))
        yield


@contextmanager
def _quietly() -> Iterator[None]:
    """Silences transformers' advice on the speed of a run that does not take place."""
    usual = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity_error()
    try:
        yield
    finally:
        transformers.logging.set_verbosity(usual)


def _image_loss(model: Any, count: int) -> Tensor:
    """Runs the vision tower alone. The tokens that stand for an image are counted in the sequence."""
    tower = model.config.vision_config
    owner = model.base_model if hasattr(model.base_model, "get_image_features") else model
    takes, extra = inspect.signature(owner.get_image_features).parameters, {}
    shape = count, *architectures.image_shape(tower)
    if "image_grid_thw" in takes:
        side = _IMAGE_SIDE // tower.patch_size
        extra["image_grid_thw"] = torch.tensor([[1, side, side]] * count, device="meta")
        shape = count * side**2, 3 * tower.temporal_patch_size * tower.patch_size**2
    features = owner.get_image_features(torch.empty(shape, dtype=torch.bfloat16, device="meta"), **extra)
    features = getattr(features, "pooler_output", features)
    parts = features if isinstance(features, list | tuple) else [features]
    return torch.stack([part.mean() for part in parts]).sum()


def _loss(model: Any, batch: dict[str, Tensor], recorder: Recorder, recipe: Recipe) -> Tensor:
    if recipe.chunked_loss:
        return stand_ins.tiled_loss(model, batch, recorder, recipe.triton)
    return architectures.loss(model, batch)


def trace(
    model: Any, task: str, samples: int, length: int, images: int, recipe: Recipe, most_operations: float
) -> Timeline:
    """Returns the timeline of one micro-batch. `length` is this rank's part of each sequence."""
    recorder, tables = Recorder(most_operations), (part for part in model.modules() if isinstance(part, nn.Embedding))
    vocabulary = architectures.size(model.config, "vocab_size")
    on_a_gpu = stand_ins.as_on_a_gpu(recipe.before_ampere, recipe.sequence_ranks)
    autocast = stand_ins.autocast(model) if recipe.autocast else nullcontext()
    with _quietly(), torch.enable_grad(), _marking(model, recorder), on_a_gpu, autocast, recorder:
        recorder.mark(Event(START))
        batch = architectures.synthetic_batch(model.config, task, samples, length, "meta")
        of_images = _image_loss(model, samples * images) if images else None
        loss = _loss(model, batch, recorder, recipe)
        loss = loss if of_images is None else of_images + loss
        if recipe.reference_model:  # as in DPO, it runs while the policy's activations wait for backward
            with torch.no_grad(), replaced(recorder, forward_event=timeline.REFERENCE):
                _loss(model, batch, recorder, recipe)
        recorder.mark(Event(LOSS))
        recorder.gradient_shapes = {
            table.weight.shape for table in tables if len(table.weight) == vocabulary and vocabulary != samples * length
        }
        loss.backward()
        del loss, of_images
        recorder.mark(Event(END))
    if recorder.values.guessed:
        raise RuntimeError("the sizes of its tensors depend on its weights")
    return recorder.timeline()


_BYTES_PER_LOGIT = 12  # fp32 log-probabilities, their gradient, and the gradient of the logits


def guess(model: Any, tokens: int, checkpointing: bool, chunked_loss: bool) -> Timeline:
    """Estimates an untraceable model's timeline: every module with a matrix keeps a row of input and of output."""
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
