"""What becomes `engine.optimizer`: the methods that DeepSpeed calls, the same for every stage."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import torch
from deepspeed import comm
from torch import Tensor

from ds_collage.optim.base import Range
from ds_collage.optim.batch import Segment
from ds_collage.optim.dither import counter_for
from ds_collage.storage.table import COMPACT_MODES
from ds_collage.zero import replicas, step
from ds_collage.zero.engine import Engine
from ds_collage.zero.measuring import Measurer
from ds_collage.zero.outside.roster import Roster
from ds_collage.zero.outside.weights import Weights
from ds_collage.zero.saved import state
from ds_collage.zero.shards import Shard, Stage


class Wrapper(Stage):
    # As DeepSpeed's own optimizers have them.
    clip_grad: float
    loss_scale: float
    loss_scaler: Any
    overflow: bool
    timers: Any
    _global_grad_norm: Tensor | float | None

    def join(self, engine: Engine, roster: Roster) -> None:
        """Once DeepSpeed has built this."""
        self.roster, self.measurer, self.weights = roster, Measurer(engine), Weights(self)
        self._tensor_rank, _ = replicas.tensor_parallel_place(engine)

    def weight_dtype(self) -> torch.dtype:
        dtypes = {param.dtype for group in self.optimizer.param_groups for param in group["params"]}
        return torch.float16 if torch.float16 in dtypes else torch.bfloat16

    @property
    def metrics(self) -> dict[str, float] | None:
        return self.optimizer.metrics

    @functools.cached_property
    def ranges(self) -> dict[Shard, Range]:
        """Random bits follow an element's place, and in `stochastic` the name: no partitioning changes them."""
        found = {}
        for shard in self.shards:
            own_part = self.stage > 0 or comm.get_rank(shard.process_group) == 0
            segments, end, by_name = [], 0, self.group_of(shard)["mode"] not in COMPACT_MODES
            for part in (part for part in shard.fragments if part.size):
                counter = by_name * counter_for(self.param_names[part.param]) + part.start
                counted = own_part and replicas.is_counted(part.param, self._tensor_rank)
                segments += [Segment(part.shard_start - end, 0, False), Segment(part.size, counter, counted)]
                end = part.in_shard.stop
            found[shard] = Range(slice(0, shard.size), [*segments, Segment(shard.size - end, 0, False)])
        return found

    def copied_shards(self) -> list[Shard]:
        """Those that are a second copy on the model's own device. There must be none."""
        pairs = [(shard, self.model_partition(shard)) for shard in self.shards if shard.weight.numel()]
        return [
            shard
            for shard, own in pairs
            if own is not None and shard.weight.device == own.device and shard.weight.data_ptr() != own.data_ptr()
        ]

    @contextlib.contextmanager
    def moving_weights(self, moves: bool, early: bool = True) -> Iterator[None]:
        """Around DeepSpeed's own move of the model's flat memory. `early` frees it before the cache is emptied."""
        if not moves:
            yield
            return
        self.weights.follow()
        if early:
            self._let_go_of_the_model()
        try:
            yield
        finally:
            self._let_go_of_the_model()
            self.weights.follower.rebind()

    def _let_go_of_the_model(self) -> None:
        for shard in self.shards:
            if shard.aliased:
                shard.weight.data = shard.weight.data.new_empty(0)

    def step(self, closure: Any = None) -> None:
        step.step(self)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.optimizer.add_param_group(param_group)  # which says why not

    def state_dict(self) -> dict[str, Any]:
        return state.state_dict(self)

    def load_state_dict(self, state_dict_list: Any, load_optimizer_states: bool = True, *_: Any, **__: Any) -> None:
        """Takes this rank's state_dict, or as DeepSpeed's own do, a list with one for each data-parallel rank."""
        saved = state_dict_list
        if isinstance(saved, list):
            saved = saved[comm.get_rank(getattr(self, "dp_process_group", None))]
        state.load_state_dict(self, saved, load_optimizer_states)

    def refresh_fp32_params(self) -> None:
        """The model has been given new weights."""
        self.weights.take_from_model()
