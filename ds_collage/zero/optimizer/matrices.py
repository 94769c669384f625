"""Hands Muon's step the matrices that lie in an engine's shards."""

import bisect
import itertools
from typing import Any

import torch
from deepspeed import comm
from deepspeed.accelerator import get_accelerator
from torch import Tensor

from ds_collage.compat.versions import shape_of
from ds_collage.optim.muon_schedule import Spread
from ds_collage.optim.muon_step import MatrixPart, MuonStep
from ds_collage.state.stage import Shard
from ds_collage.zero.shards import ZeroStage, counts_on_this_rank


class EngineMatrices:
    """The shards of the groups that Muon trains. All ranks must make this together."""

    def __init__(self, stage: ZeroStage) -> None:
        self.shards = [shard for shard in stage.shards if stage.updater.algorithm(stage.group_of(shard)).orthogonalizes]
        self._device = torch.device(get_accelerator().current_device_name())
        self._spreads = {shard: self._spreads_in(shard, replicated=not stage.stage) for shard in self.shards}

    def _spreads_in(self, shard: Shard, replicated: bool) -> list[Spread]:
        shapes = [tuple(shape_of(fragment.param)) for fragment in shard.fragments]
        if replicated:
            return [Spread(shape) for shape in shapes]
        sizes = torch.zeros(len(shapes), 1 + comm.get_world_size(shard.process_group), dtype=torch.int64)
        sizes[:, 1 + comm.get_rank(shard.process_group)] = torch.tensor([part.size for part in shard.fragments])
        comm.all_reduce(sizes := sizes.to(self._device), group=shard.process_group)
        return [Spread(shape, tuple(bounds)) for shape, bounds in zip(shapes, sizes.cumsum(1).tolist(), strict=True)]

    def _parts(self, stage: ZeroStage, shard: Shard) -> list[MatrixPart]:
        if not (pieces := stage.gradients(shard)):
            return []
        starts, parts = [0, *itertools.accumulate(piece.numel() for piece in pieces[:-1])], []
        is_first = stage.stage > 0 or comm.get_rank(shard.process_group) == 0
        for fragment, spread in zip(shard.fragments, self._spreads[shard], strict=True):
            index = bisect.bisect_right(starts, fragment.shard_start) - 1  # no parameter lies in two pieces
            grad = pieces[index].reshape(-1)[fragment.shard_start - starts[index] :][: fragment.size]
            counted = is_first and counts_on_this_rank(fragment.param, tensor_rank=0)
            parts.append(MatrixPart(spread, stage.group_of(shard), shard.weight, fragment.shard_start, grad, counted))
        return parts

    def update(self, stage: ZeroStage, grad_scale: Tensor | None) -> None:
        by_ranks: dict[Any, list[MatrixPart]] = {}
        for shard in self.shards:
            by_ranks.setdefault(shard.process_group, []).extend(self._parts(stage, shard))
        for ranks, parts in by_ranks.items():
            if parts:
                MuonStep(stage.updater, parts, ranks or torch.distributed.group.WORLD, self._device, grad_scale).run()
        for shard in self.shards:
            if not shard.aliased:
                stage.copy_to_model(shard)
