"""The step, and the other methods of `engine.optimizer` that are the same at every stage."""

import contextlib
import functools
import math
import weakref
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from deepspeed import DeepSpeedEngine, comm
from torch import Tensor

from ds_collage.optim import metrics
from ds_collage.optim.base import EngineStep
from ds_collage.optim.batch import Segment, segment_table
from ds_collage.optim.dither import rng_offset_for
from ds_collage.optim.updater import Range, Update
from ds_collage.state import clipping
from ds_collage.state.stage import Shard
from ds_collage.storage.table import COMPACT_MODES
from ds_collage.zero.optimizer.matrices import EngineMatrices
from ds_collage.zero.optimizer.norm import have_same_flags
from ds_collage.zero.optimizer.param_groups import ParamGroupGuard
from ds_collage.zero.optimizer.state_dict import StateDictMixin
from ds_collage.zero.shards import counts_on_this_rank, tensor_parallel_rank_and_size
from ds_collage.zero.weights.access import WeightAccess

# DeepSpeed's names, which wall_clock_breakdown prints.
_GATHER_TIMER, _NORM_TIMER, _UPDATE_TIMER = "optimizer_allgather", "optimizer_gradients", "optimizer_step"


class CollageMixin(StateDictMixin):
    # DeepSpeed's optimizer sets these.
    clip_grad: float
    loss_scale: float
    overflow: bool
    timers: Any
    _global_grad_norm: Tensor | float | None

    def attach_to_engine(self, engine: DeepSpeedEngine, group_guard: ParamGroupGuard) -> None:
        """Finishes the set-up, once DeepSpeed has built this optimizer."""
        self.group_guard, self.weights, self._engine = group_guard, WeightAccess(self), weakref.ref(engine)
        self._tensor_rank, _ = tensor_parallel_rank_and_size(engine)
        self._matrices = EngineMatrices(self)

    def weight_dtype(self) -> torch.dtype:
        dtypes = {param.dtype for group in self.optimizer.param_groups for param in group["params"]}
        return torch.float16 if torch.float16 in dtypes else torch.bfloat16

    @property
    def metrics(self) -> dict[str, float] | None:
        return self.optimizer.metrics

    @functools.cached_property
    def ranges(self) -> dict[Shard, Range]:
        """Each shard's segments. RNG offsets follow an element's index in its parameter, so no layout changes them."""
        found = {}
        for shard in self.shards:
            own_part = self.stage > 0 or comm.get_rank(shard.process_group) == 0
            segments, end, by_name = [], 0, self.group_of(shard)["mode"] not in COMPACT_MODES
            for part in (part for part in shard.fragments if part.size):
                offset = part.start + (rng_offset_for(self.param_names[part.param]) if by_name else 0)
                counted = own_part and counts_on_this_rank(part.param, self._tensor_rank)
                segments += [Segment(part.shard_start - end, 0, False), Segment(part.size, offset, counted)]
                end = part.in_shard.stop
            found[shard] = Range(slice(0, shard.size), segment_table([*segments, Segment(shard.size - end, 0, False)]))
        return found

    @functools.cached_property
    def all_count_alike(self) -> bool:
        """Whether DeepSpeed counts every parameter in the norm by one rule. Tensor parallelism, for one, has two."""
        return have_same_flags(fragment.param for shard in self.shards for fragment in shard.fragments)

    def copied_shards(self) -> list[Shard]:
        """Returns the shards that are a second copy on the model's own device. There must be none."""
        pairs = [(shard, self.model_partition(shard)) for shard in self.shards if shard.weight.numel()]
        return [
            shard
            for shard, own in pairs
            if own is not None and shard.weight.device == own.device and shard.weight.data_ptr() != own.data_ptr()
        ]

    @contextlib.contextmanager
    def moving_weights(self, moves: bool, early: bool = True) -> Iterator[None]:
        """Follows DeepSpeed's own move of the flat buffer. `early` lets go of it before the cache is emptied."""
        if not moves:
            yield
            return
        self.weights.sync_moved_params()
        if early:
            self._release_model_memory()
        try:
            yield
        finally:
            self._release_model_memory()
            self.weights.move_tracker.rebind()

    def _release_model_memory(self) -> None:
        for shard in self.shards:
            if shard.aliased:
                shard.weight.data = shard.weight.data.new_empty(0)

    def step(self, closure: Any = None) -> None:
        """Computes the gradient norm, skips the step if that is not finite, and else updates and gathers weights."""
        self.group_guard.check()
        self.updater.check_hyperparameters()
        self.weights.flush_writes()
        self.weights.rounding.before_step()
        self.release_for_step()

        loss_scale = self.loss_scale
        with self._timed(_NORM_TIMER):
            self.finish_gradients()
            norm = self.grad_norm()
        # The step's only wait for the device. All ranks have the same norm, so all skip or none does.
        self.overflow = norm is not None and not math.isfinite(norm)
        self._global_grad_norm = None if norm is None else norm / loss_scale
        self.loss_scaler.update_scale(self.overflow)

        with self._timed(_UPDATE_TIMER):
            if self.overflow:
                self._global_grad_norm = math.inf
            else:
                self._step_optimizer(
                    clipping.grad_scale(norm, self.clip_grad, loss_scale, self.shards[0].weight.device)
                )
            self.discard_gradients()
        with self._timed(_GATHER_TIMER):
            if not self.overflow:
                self.all_gather_params()
        self.weights.rounding.after_step()
        self.timers.log([_GATHER_TIMER, _NORM_TIMER, _UPDATE_TIMER])

    def _step_optimizer(self, grad_scale: Tensor | None) -> None:
        engine, meter = self._engine(), self.updater.meter
        earlier, work = meter.latest, EngineStep(lambda: self._update_shards(grad_scale))
        with contextlib.ExitStack() as stack:
            if engine is not None:  # a script may keep only the optimizer
                number, reduce = engine.global_steps + 1, lambda sums: sum_over_ranks(engine, sums.values())
                stack.enter_context(meter.measuring(number, self.optimizer.param_groups, reduce))
            self.optimizer.step(work)
            work()  # does nothing, unless a subclass's step has dropped the closure
        if engine is not None and meter.latest and meter.latest is not earlier:
            write_to_monitors(engine, meter.latest, engine.global_samples + engine.train_batch_size())

    def _update_shards(self, grad_scale: Tensor | None) -> None:
        updater = self.updater
        self._matrices.update(self, grad_scale)
        for shards in self.update_batches():
            if updater.algorithm(self.group_of(shards[0])).orthogonalizes:
                continue
            with self.swapped_in(shards[0], write=True):
                updates = [
                    Update(shard.weight, pieces, self.ranges[shard])
                    for shard in shards
                    if (pieces := self.gradients(shard))
                ]
                updater.update(self.group_of(shards[0]), updates, grad_scale)
                updater.finish_step([update.weight for update in updates])
                for shard in shards:
                    if not shard.aliased:
                        self.copy_to_model(shard)

    @contextlib.contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        self.timers(name).start()
        try:
            yield
        finally:
            self.timers(name).stop()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.optimizer.add_param_group(param_group)  # raises an error that explains why this is too late

    def refresh_fp32_params(self) -> None:
        """Takes the weights from the model, which has been given new ones."""
        self.weights.reset_from_model()


def sum_over_ranks(engine: DeepSpeedEngine, sums: Iterable[Tensor]) -> Tensor:
    """Sums the metrics over all ranks. Each element counts on one rank only, so that is right in every layout."""
    total = sum((part.to(engine.device) for part in sums), metrics.new_sums(engine.device))
    comm.all_reduce(total)
    return total


def write_to_monitors(engine: DeepSpeedEngine, latest: Mapping[str, float], samples: int) -> None:
    if engine.monitor.enabled:
        engine.monitor.write_events([(f"Train/Collage/{key}", latest[key], samples) for key in latest if key != "step"])
