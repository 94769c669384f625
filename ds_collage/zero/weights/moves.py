"""Notices when parameters stop being views of the shards, as after moving the model to the host and back.

It compares addresses and version counters, at a cost for each parameter and none for each element.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ds_collage.state.stage import Shard
from ds_collage.zero.shards import ZeroStage


class _Addresses(NamedTuple):
    flat: tuple[int, int]  # the addresses of the model's flat memory and of an aliased shard
    addresses: list[int]
    versions: list[int]


class MoveTracker:
    def __init__(self, stage: ZeroStage) -> None:
        self._stage = stage
        self._params = {shard: [fragment.param for fragment in shard.fragments] for shard in stage.shards}
        self._seen: dict[Shard, _Addresses] = {}
        self.rebind()

    def _addresses_of(self, shard: Shard) -> _Addresses | None:
        if (own := self._stage.model_partition(shard)) is None:
            return None
        storages = list(map(self._stage.storage_of, self._params[shard]))
        flat = own.data_ptr(), shard.weight.data_ptr() if shard.aliased else 0
        return _Addresses(flat, list(map(Tensor.data_ptr, storages)), [storage._version for storage in storages])

    def moved_params(self) -> Iterator[tuple[Shard, list[Tensor]]]:
        """Yields each shard whose memory has changed, with the parameters whose values it may lack. Then rebinds it."""
        for shard, before in self._seen.items():
            now = self._addresses_of(shard)
            if now is None or now == before:
                continue
            # A write to memory that the shard shares is in the shard already.
            shared = shard.aliased and now.flat == before.flat
            params = [
                fragment.param
                for i, fragment in enumerate(shard.fragments)
                if now.addresses[i] != before.addresses[i] or (not shared and now.versions[i] != before.versions[i])
            ]
            if params or now.flat != before.flat:
                yield shard, params
                self._rebind(shard)
            else:
                self._seen[shard] = now

    def rebind(self) -> None:
        """Makes all parameters views of the shards again. The shards' values win."""
        for shard in self._stage.shards:
            if self._stage.model_partition(shard) is not None:
                self._rebind(shard)

    @torch.no_grad()
    def _rebind(self, shard: Shard) -> None:
        self._stage.share_memory(shard)
        if addresses := self._addresses_of(shard):
            self._seen[shard] = addresses
