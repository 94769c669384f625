"""The stage of a job without an engine. Its shards are its parameters, or this rank's parts of them under FSDP2."""

import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ds_collage._patching import replaced
from ds_collage.checkpoint import optimizer_files
from ds_collage.checkpoint.metadata import first_names, named_tensors
from ds_collage.optim import dtensors, hyperparameters
from ds_collage.optim.algorithms import SGD
from ds_collage.optim.state import Record
from ds_collage.optim.updater import Group
from ds_collage.state import deltas
from ds_collage.state.clipping import GradientCheck
from ds_collage.state.stage import Fragment, Shard, Stage, Stored
from ds_collage.storage.modes import WEIGHT, WEIGHT_DELTA


def _with_fp32_moments(model: nn.Module) -> set[Tensor]:
    """Returns the parameters that are fp32 even if the model is loaded in bf16. They are few, or sensitive."""
    kept: set[Tensor] = set()
    for module in model.modules():
        if getattr(module, "peft_config", None) or getattr(module, "running_mean", None) is not None:
            kept.update(module.parameters())
        # transformers' list for bf16. Its _keep_in_fp32_modules is for fp16 alone.
        if patterns := getattr(module, "_keep_in_fp32_modules_strict", None):
            listed = re.compile("|".join(pattern.replace("*", ".*") for pattern in patterns))
            kept.update(param for name, param in module.named_parameters() if listed.search(name))
    return kept


class ParameterStage(Stage):
    """One optimizer and the models that it trains.

    Args:
        optimizer: a CollageOptimizer.
        stock_defaults: those that it had before it was converted, or None if it is the script's own.
        added_keys: those of its groups that it lacked before.
    """

    optimizer: Any  # it also counts `skipped_steps`

    def __init__(self, optimizer: Any, stock_defaults: dict[str, Any] | None, added_keys: set[str]) -> None:
        self.optimizer, self.gradients = optimizer, GradientCheck(optimizer)
        self.stock_defaults, self.added_keys = stock_defaults, added_keys | set(hyperparameters.CHOICES)
        self.models: list[nn.Module] = []  # unwrapped
        self._settled: tuple[int, int] | None = None

    def params(self) -> list[tuple[Group, Tensor]]:
        return self.updater.params()

    @property
    def is_sharded(self) -> bool:
        """Whether FSDP2 saves it. That also goes for the parameters which it has been told to ignore."""
        of_models = (param for model in self.models for param in model.parameters())
        return any(map(dtensors.sharding_of, itertools.chain((param for _, param in self.params()), of_models)))

    def claim(self) -> None:
        """Takes over each parameter's δ, and chooses the fp32 parameters that get the mode's moments."""
        records, states, params = self.updater.records, self.optimizer.state, self.params()
        # The script's own optimizer keeps the state that it has without DS_COLLAGE, so that each reads the other's.
        narrows = self.stock_defaults is not None and all(p.itemsize == 4 for _, p in params if p.requires_grad)
        kept = set().union(*map(_with_fp32_moments, self.models if narrows else ()))
        for group, param in params:
            record, state = records.get(param), states.get(param)
            if not record or record.dtype != param.dtype or (not state and record.mode != group["mode"]):
                record = records[param] = Record(group["mode"], param.dtype)
                if state:  # the script has cast the parameter
                    state = states[param] = {key: value for key, value in state.items() if key != WEIGHT_DELTA}
            record.is_watched = True
            if not state:  # SGD's momentum takes four bytes either way
                record.narrow = narrows and param not in kept and self.updater.algorithm(group) is not SGD
            if param.dtype in (torch.bfloat16, torch.float16):
                deltas.hand_over(param, record)
                if state and record.delta is not None and state.get(WEIGHT_DELTA) is not record.delta:
                    state[WEIGHT_DELTA] = record.delta
        for model in self.models:
            deltas.watch(model)

    def settle(self) -> None:
        """Catches up with loads, new parameters and other optimizers. Before most steps there is nothing to do."""
        count = sum(len(group["params"]) for group in self.optimizer.param_groups)
        if self._settled != (deltas.Loads.count, count):
            self.claim()
            for _, param in self.params():
                deltas.settle(param, self.updater.records[param])
            self._settled = deltas.Loads.count, count

    def lay_out(self) -> None:
        """Sets `shards` and `param_names`. A parameter that is in no model is named by its index."""
        self.claim()
        named: dict[str, Tensor] = {}
        for index, model in enumerate(self.models):
            named |= {f"model_{index}." * bool(index) + name: each for name, each in named_tensors(model).items()}
        unnamed = {param: f"parameter_{index}" for index, (_, param) in enumerate(self.params())}
        self.param_names, self.shards = unnamed | first_names(named), []
        for number, group in enumerate(self.optimizer.param_groups):
            for param in group["params"]:
                part = dtensors.local(param)
                fragments = [Fragment(param, dtensors.flat_offset(param), 0, part.numel())]
                layout = part.numel(), param.dtype, number, None, fragments, part.is_contiguous()
                self.shards.append(Shard(len(self.shards), param, *layout))

    def for_a_file(self) -> dict[str, Any]:
        stock = self.stock_defaults or {}, self.added_keys
        return optimizer_files.content(self.optimizer, self.param_names, self.is_sharded, *stock)

    @contextmanager
    def with_state_dict(self, state_dict: Callable[[], dict[str, Any]]) -> Iterator[None]:
        # torch.distributed.checkpoint would step an optimizer that has no entry.
        placeholders = [] if self.optimizer.state else [param for _, param in self.params()[:1]]
        self.optimizer.state.update({param: {} for param in placeholders})
        try:
            with replaced(self.optimizer, state_dict=state_dict):
                yield
        finally:
            for param in (param for param in placeholders if not self.optimizer.state.get(param)):
                self.optimizer.state.pop(param, None)

    def stored(self, shard: Shard) -> Stored:
        stored = {key: dtensors.local(value) for key, value in super().stored(shard).items()}
        self._flat_weight = stored[WEIGHT] = dtensors.flat(shard.weight)
        return stored

    def copy_to_model(self, shard: Shard, fragment: Fragment | None = None) -> None:
        (part := dtensors.local(shard.weight.detach())).copy_(self._flat_weight.view(part.shape))
