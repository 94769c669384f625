"""The model as the planner sees it: its weights, and what a micro-batch holds beside them."""

import dataclasses
import functools
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from deepspeed.runtime.zero.linear import zero3_linear_wrap
from torch import nn

from ds_collage._messages import one_line
from ds_collage._patching import replaced
from ds_collage.compat import versions
from ds_collage.memory import meta_models
from ds_collage.memory.layout import Layout
from ds_collage.memory.meta_models import Lora
from ds_collage.memory.tracing import micro_batch
from ds_collage.memory.tracing.growth import Growth
from ds_collage.memory.tracing.micro_batch import Recipe
from ds_collage.memory.tracing.recorder import TooManyOperations
from ds_collage.memory.tracing.timeline import Timeline
from ds_collage.optim.muon import gets_muon
from ds_collage.optim.muon_schedule import tasks_of
from ds_collage.training import architectures

_NO_DECAY = re.compile(r"bias|norm", re.IGNORECASE)  # as the Trainer has it
_DELTA_CHUNK = 64  # which no config has


class Weight(NamedTuple):
    size: int
    itemsize: int
    trains: bool
    decays: bool
    matrix: bool
    muon_batch: int = 0  # if Muon would train it: the most elements that are orthogonalized at once

    @property
    def bytes(self) -> int:
        return self.size * self.itemsize


@dataclass(frozen=True, eq=False)
class Training:
    """What is trained, whatever the layout."""

    config: Any
    lora: Lora | None = None
    attention: str | None = None
    images: int = 0  # in each sample
    recipe: Recipe = Recipe()
    fp32_modules: Any = "auto"  # DeepSpeed's keep_in_fp32_modules
    fp16: bool = False


class _Shape(NamedTuple):
    """The parts of a layout that change the model that a rank runs."""

    layers: int
    tp: int = 1
    pipelined: bool = False
    checkpointing: bool = False
    # There adapters stay in fp32, and DeepSpeed's linear keeps its input even for a frozen weight.
    lora_at_stage3: bool = False
    positions: int = 0
    keeps_fp32_modules: bool = False  # stage 3 does, and a job without an engine or sharding
    sp: int = 1
    in_fp32: bool = False  # a stock job without an engine, which computes under autocast
    fp32_adapters: bool = False


class Part:
    """The layers of one rank, together with the model's embedding and head."""

    def __init__(self, training: Training, shape: _Shape) -> None:
        self._training, self._shape, self._task = training, shape, architectures.task_of(training.config)
        self.caveats: list[str] = []
        self._untraceable = False
        config = architectures.resized(training.config, shape.layers, shape.positions)
        model = self.model = meta_models.build(config, self._task, training.attention)
        self.parameters = sum(param.numel() for param in model.parameters())
        self.positions = meta_models.position_limit(model)
        dtype = torch.float16 if training.fp16 else torch.bfloat16
        listed = versions.names_to_keep_in_fp32(model, training.fp32_modules, dtype)
        self.fp32_names = listed & dict(model.named_parameters()).keys()
        meta_models.cast(model, self.fp32_names if shape.keeps_fp32_modules else set())
        if shape.in_fp32:
            model.float()
        if training.recipe.chunked_loss and not isinstance(model.get_output_embeddings(), nn.Linear):
            raise ValueError(
                f"--loss chunked needs a linear output layer, and this {config.model_type} model has none."
            )
        divisor = 1
        if shape.tp > 1 and not meta_models.split(model, shape.tp, shape.pipelined):
            divisor = shape.tp
            self.caveats.append(f"{config.model_type} has no tensor-parallel plan, so its activations are left whole")
        if training.lora:
            meta_models.add_adapters(model, training.lora, in_fp32=shape.lora_at_stage3 or shape.fp32_adapters)
        if shape.checkpointing:
            architectures.checkpoint_activations(model, {"use_reentrant": False})
            if training.lora:
                model.enable_input_require_grads()
        self._list_weights(divisor)
        self.can_checkpoint, self.has_scan = model.supports_gradient_checkpointing, self._has("Mamba|DeltaNet|Rwkv")
        chunk = architectures.size(config, "chunk_size", "mamba_chunk_size")
        chunk = chunk or (_DELTA_CHUNK if self._has("DeltaNet") else 1)
        self.growth = Growth(self._trace, chunk * shape.sp, self.positions)

    def _list_weights(self, divisor: int) -> None:
        model = self.model
        names = {param: name for name, param in model.named_parameters()}
        self.owned = {
            name: tuple(names[param] for param in module.parameters(recurse=False))
            for name, module in model.named_modules()
        }
        self.weights = {}
        for param, name in names.items():
            matrix = param.dim() > 1
            in_norm = isinstance(model.get_submodule(name.rpartition(".")[0]), nn.LayerNorm)
            decays = not in_norm and not _NO_DECAY.search(name)
            size = param.numel() // divisor if matrix else param.numel()
            muon_batch = tasks_of(0, param.shape)[0].size if size and gets_muon(param, name) else 0
            self.weights[name] = Weight(size, param.itemsize, param.requires_grad, decays, matrix, muon_batch)
        self.buffer_bytes = sum(buffer.nbytes for buffer in model.buffers())
        ends = (model.get_input_embeddings(), model.get_output_embeddings()) if self._shape.pipelined else (None, None)
        self.embedding, self.head = ({names[param] for param in end.parameters()} if end else set() for end in ends)

    def _has(self, pattern: str) -> bool:
        return any(re.search(pattern, type(module).__name__) for module in self.model.modules())

    def _trace(self, samples: int, length: int, most_operations: float) -> Timeline:
        model, recipe = self.model, self._training.recipe._replace(sequence_ranks=self._shape.sp)
        length, images = -(-length // self._shape.sp), self._training.images
        linear = {"linear": zero3_linear_wrap} if self._shape.lora_at_stage3 else {}
        if not self._untraceable:
            try:
                with replaced(nn.functional, **linear):
                    return micro_batch.trace(model, self._task, samples, length, images, recipe, most_operations)
            except TooManyOperations:
                raise
            except Exception as error:  # the model's own code can raise anything
                self._untraceable = True
                self.caveats.append(f"the model cannot be traced, so its activations are a guess ({one_line(error)})")
        return micro_batch.guess(model, samples * length, self._shape.checkpointing, recipe.chunked_loss)


@dataclass(frozen=True, eq=False)
class PipelineStage:
    """One rank of one pipeline stage."""

    part: Part
    index: int
    last: bool

    @functools.cached_property
    def weights(self) -> dict[str, Weight]:
        ends = {*(self.part.embedding if self.index == 0 else ()), *(self.part.head if self.last else ())}
        absent = (self.part.embedding | self.part.head) - ends
        return {name: weight for name, weight in self.part.weights.items() if name not in absent}


class Workload:
    def __init__(self, training: Training) -> None:
        self.training, config = training, training.config
        self._part = functools.cache(functools.partial(Part, training))
        self._stage = functools.cache(PipelineStage)
        self.layers, self.hidden = architectures.layers(config), architectures.hidden_size(config)
        self.vocabulary = architectures.size(config, "vocab_size")
        whole = self._part(_Shape(self.layers))
        self.parameters, self.positions, self.can_checkpoint = whole.parameters, whole.positions, whole.can_checkpoint
        self._has_fp32_modules = bool(whole.fp32_names)
        self.trainable = sum(weight.size for weight in whole.weights.values() if weight.trains)

    def with_layers(self, layers: int) -> "Workload":
        return Workload(dataclasses.replace(self.training, config=architectures.resized(self.training.config, layers)))

    def stages(self, layout: Layout, in_fp32: bool = False) -> list[PipelineStage]:
        """Returns the first and the last pipeline stage. Those between hold less than the first."""
        has_engine, has_lora = not self.training.recipe.autocast, self.training.lora is not None
        lora_at_stage3, fp32_adapters = (
            has_lora and layout.zero == 3 and has_engine,
            has_lora and not (has_engine or layout.zero),
        )
        positions = layout.seq_len if self.positions and layout.seq_len > self.positions else 0
        rest = layout.tp, layout.pp > 1, layout.activation_checkpointing, lora_at_stage3, positions
        keeps_fp32_modules = layout.zero == (3 if has_engine else 0) and self._has_fp32_modules
        stages = []
        for index in sorted({0, layout.pp - 1}):
            layers = self.layers // layout.pp + (index < self.layers % layout.pp)
            part = self._part(_Shape(layers, *rest, keeps_fp32_modules, layout.sp, in_fp32, fp32_adapters))
            stages.append(self._stage(part, index, index == layout.pp - 1))
        return stages
