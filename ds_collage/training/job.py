"""An engine around a transformers model, with one way to step and to evaluate whatever the parallel layout."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

import deepspeed
import torch
from torch import Tensor
from transformers.integrations import HfDeepSpeedConfig

from ds_collage._errors import warn
from ds_collage.compat import logs, versions
from ds_collage.compat.versions import shape_of
from ds_collage.config import rules
from ds_collage.optim import muon
from ds_collage.optim.algorithms import MUON
from ds_collage.training import (
    architectures,
    models,
    pipeline,
    placeholder_model,
    random_weights,
    settings,
    splits,
    stock_metrics,
)
from ds_collage.training.options import BNB_MODE, OPTIMI_MODE, Options
from ds_collage.training.runtime import free_engine

Batch = dict[str, Tensor]  # the model's inputs and "labels", each with a row for every sample


def check_layout(config: Any, ranks: int, tp: int, pp: int, seq_len: int) -> None:
    splits.check_ranks(ranks, tp, pp)
    architectures.check_splits(config, tp, pp)
    if pp > 1 and config.model_type not in pipeline.FINAL_NORM:
        raise ValueError(f"--pp works with {' and '.join(pipeline.FINAL_NORM)} models, not with {config.model_type}.")
    if tp > 1 and not config.base_model_tp_plan:
        raise ValueError(f"--tp needs a model with a tensor-parallel plan, and {config.model_type} has none.")
    has_table = not any(architectures.per_layer(config, key) for key in ("rope_parameters", "rope_theta"))
    if has_table and seq_len > getattr(config, "max_position_embeddings", seq_len):
        raise ValueError(f"--seq-len {seq_len} is more than the model's {config.max_position_embeddings} positions.")


def _check_batch(config: dict[str, Any], data_parallel: int, seq_len: int) -> None:
    """Checks the batch sizes. The config gives one to three of them, and DeepSpeed derives the rest."""
    keys = "train_micro_batch_size_per_gpu", "gradient_accumulation_steps", "train_batch_size"
    for key in keys:
        if config.get(key) is not None and (type(config[key]) is not int or config[key] < 1):
            raise ValueError(f"In the config, {key} must be a whole number of at least 1, but is {config[key]!r}.")
    micro_batch, accumulation, total = (config.get(key) or 0 for key in keys)
    splits.check_micro_batch(micro_batch or total // (data_parallel * max(1, accumulation)), seq_len)
    splits.check_step(total or micro_batch * accumulation * data_parallel, seq_len)


def _groups(module: torch.nn.Module, group_size: float) -> list[dict[str, Any]]:
    """Returns the matrices in groups of at most `group_size` elements if possible, and the vectors without decay."""
    matrices = [param for param in module.parameters() if len(shape_of(param)) > 1]
    vectors = [param for param in module.parameters() if len(shape_of(param)) < 2]
    groups = splits.fill_groups(matrices, lambda param: shape_of(param).numel(), group_size)
    return [*({"params": params} for params in groups), {"params": vectors, "weight_decay": 0.0}]


def _client_optimizer(config: dict[str, Any], options: Options) -> Any:
    if options.mode == BNB_MODE:
        import bitsandbytes

        return functools.partial(bitsandbytes.optim.AdamW8bit, **config["optimizer"]["params"])
    if options.mode != OPTIMI_MODE:
        return None
    import optimi

    return functools.partial(optimi.AdamW, **config["optimizer"]["params"], kahan_sum=True)


class Job:
    def __init__(
        self,
        model: models.Model,
        config: dict[str, Any],
        options: Options,
        group_size: float = math.inf,
        only_own_part: bool = False,
    ) -> None:
        tp, self._pipelined = settings.tensor_degree(config, options), options.pp > 1
        check_layout(model.config, torch.distributed.get_world_size(), tp, options.pp, options.seq_len)
        _check_batch(config, torch.distributed.get_world_size() // (tp * options.pp), options.seq_len)
        model.config.use_cache = False
        torch.manual_seed(options.seed)
        # While this object lives, transformers builds a stage-3 model already partitioned. AutoTP needs it whole.
        partitioner = HfDeepSpeedConfig(config) if config["zero_optimization"]["stage"] == 3 and tp == 1 else None
        dtype = settings.dtype_of(config)
        if has_placeholders := only_own_part and tp * options.pp > 1:
            module = placeholder_model.build(model, dtype)
        elif model.pretrained or partitioner:
            module = model.build(dtype)
        else:
            with random_weights.on_device(keep_on_host=tp * options.pp > 1):
                # An fp32 run starts from the same random weights as the others, which are drawn in bf16.
                module = model.build().float() if dtype == torch.float32 else model.build(dtype)
        del partitioner
        skip_broadcasts = versions.skipping_placeholders if has_placeholders else contextlib.nullcontext
        names: dict[Tensor, str] = {}
        if self._pipelined:
            with skip_broadcasts():
                module, names = pipeline.as_pipeline(
                    module, options.pp, tp, options.activation_checkpointing, has_placeholders
                )
            config = {key: value for key, value in config.items() if key != "tensor_parallel"}
            whole_activations = {"pipe_partitioned": False, "grad_partitioned": False, "use_reentrant": False}
            config["pipeline"] = {**rules.block(config, "pipeline"), **whole_activations}
        elif options.activation_checkpointing:
            architectures.checkpoint_activations(module)
        groups, optimizer = _groups(module, group_size), _client_optimizer(config, options)
        if names and rules.algorithm_of(config["optimizer"]["type"]) is MUON:  # a pipeline's own names are numbers
            groups = [half for group in groups for half in muon.halves(group, names)]
        with logs.without_scheduler_warning(), skip_broadcasts():
            built = deepspeed.initialize(model=module, optimizer=optimizer, model_parameters=groups, config=config)
        self.engine = built[0]
        self.engine.param_names.update(names)  # so a checkpoint has the same names with and without a pipeline
        self.data_rank = torch.distributed.get_rank(self.engine.data_parallel_group)
        # DeepSpeed's train_batch_size counts AutoTP's ranks as if they were data-parallel.
        per_rank = self.engine.train_micro_batch_size_per_gpu() * self.engine.gradient_accumulation_steps()
        self.batch_size = per_rank * self.engine.dp_world_size
        self._model, self._seed = model, options.seed
        self._stock_metrics_every = None if hasattr(self.engine.optimizer, "metrics") else options.metrics_every
        if self._stock_metrics_every and not stock_metrics.covers(self.engine):
            self._stock_metrics_every = None
            warn(f"{options.mode} runs without metrics: {stock_metrics.COVERED}")

    def __enter__(self) -> "Job":
        return self

    def __exit__(self, *_: object) -> None:
        free_engine(self.engine)

    def _own_part(self, batch: Batch) -> Iterator[Batch]:
        """Yields this rank's micro-batches of a global batch."""
        size = self.engine.train_micro_batch_size_per_gpu()
        for first in range(self.data_rank * size, self.batch_size, self.engine.dp_world_size * size):
            yield {key: rows[first : first + size].to(self.engine.device) for key, rows in batch.items()}

    def _pipeline_input(self, batch: Batch) -> Iterator[tuple[Tensor, Tensor]]:
        return ((part["input_ids"], part["labels"]) for part in self._own_part(batch))

    def _mean(self, losses: list[Tensor]) -> float:
        mean = torch.stack(losses).float().mean()
        torch.distributed.all_reduce(mean, group=self.engine.data_parallel_group)
        return mean.item() / self.engine.dp_world_size

    def _update(self, batch: Batch) -> float:
        if self._pipelined:
            return self.engine.train_batch(self._pipeline_input(batch)).item()
        self.engine.train()
        losses = []
        for part in self._own_part(batch):
            loss = self._model.loss(self.engine, part)
            self.engine.backward(loss)
            losses.append(loss.detach())
            self.engine.step()
        return self._mean(losses)

    def step(self, batch: Batch) -> dict[str, float]:
        """Takes one step on a global batch. Returns its number, mean loss and gradient norm, and any metrics."""
        number = self.engine.global_steps + 1
        torch.manual_seed(hash((self._seed, number, self.data_rank)))  # dropout repeats after a resume
        if self._stock_metrics_every and number % self._stock_metrics_every == 0:
            loss, metrics = stock_metrics.of_step(self.engine, lambda: self._update(batch))
        else:
            loss, metrics = self._update(batch), getattr(self.engine.optimizer, "metrics", None)
        record = {"step": number, "loss": loss, **(metrics if metrics and metrics["step"] == number else {})}
        if (norm := self.engine.get_global_grad_norm()) is not None and self.engine.was_step_applied():
            record["grad_norm"] = float(norm)
        return record

    @torch.no_grad()
    def loss(self, batch: Batch) -> float:
        if self._pipelined:
            return self.engine.eval_batch(self._pipeline_input(batch)).item()
        self.engine.eval()
        return self._mean([self._model.loss(self.engine, part) for part in self._own_part(batch)])

    @torch.no_grad()
    def logits(self, batch: Batch) -> Tensor:
        """Returns the logits of the whole batch, on every rank."""
        self.engine.eval()
        inputs = {key: rows for key, rows in batch.items() if key != "labels"}
        own = torch.stack([self.engine(**part).logits.float() for part in self._own_part(inputs)])
        parts = [torch.empty_like(own) for _ in range(self.engine.dp_world_size)]
        torch.distributed.all_gather(parts, own, group=self.engine.data_parallel_group)
        return torch.stack(parts, dim=1).flatten(0, 2).cpu()
