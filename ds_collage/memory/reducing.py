"""What DeepSpeed holds for gradients at each event of the last micro-batch: buckets, partitions and copies."""

from typing import NamedTuple

import numpy as np

from ds_collage.memory.layout import Layout
from ds_collage.memory.tracing.timeline import END, GRADIENT, Event
from ds_collage.memory.workload import Weight
from ds_collage.memory.zero_settings import BEST_CASE, BY_DECAY, ZeroSettings

NORM_BYTES = 8  # DeepSpeed copies a gradient to fp64 for its norm
_STAGE0_BUCKET = 500_000_000


def groups(weights: dict[str, Weight], layout: Layout, settings: ZeroSettings) -> list[list[int]]:
    """The sizes of the parameters in each of the optimizer's groups."""
    trained = [weight for weight in weights.values() if weight.trains]
    if settings.groups == BEST_CASE:
        found = filled([weight.size for weight in trained if weight.matrix], layout.group_size)
        found.append([weight.size for weight in trained if not weight.matrix])
    elif settings.groups == BY_DECAY:
        found = [[weight.size for weight in trained if weight.decays == decays] for decays in (True, False)]
    else:
        found = [[weight.size for weight in trained]]
    return [group for group in found if group]


def filled(sizes: list[int], most: float) -> list[list[int]]:
    lists: list[list[int]] = [[]]
    total = 0
    for size in sizes:
        if total and total + size > most:
            lists.append([])
            total = 0
        lists[-1].append(size)
        total += size
    return lists


def _touched(groups: list[list[int]], ranks: int) -> float:
    """Stages 1 and 2 keep the whole gradient of every parameter that reaches into a rank's shard. The most of that."""
    total = np.zeros(ranks)
    for sizes in groups:
        bounds = np.cumsum([0, *sizes])
        cuts = np.linspace(0, bounds[-1], ranks + 1)
        total += bounds[np.searchsorted(bounds, cuts[1:])] - bounds[np.searchsorted(bounds, cuts[:-1], "right") - 1]
    return total.max()


class Held(NamedTuple):
    """Rows of gradients and buffers, in bytes: at each event itself, and from then until the next."""

    at: np.ndarray
    after: np.ndarray


class Reduction:
    def __init__(self, weights: dict[str, Weight], layout: Layout, settings: ZeroSettings) -> None:
        self._weights, self._layout, self._settings = weights, layout, settings
        self.groups = groups(weights, layout, settings)
        self.itemsize = max(weight.itemsize for weight in weights.values() if weight.trains)
        self._accumulated_bytes = max(settings.gradient_bytes, self.itemsize)
        stage, ranks, each = layout.zero, layout.data_parallel, self._accumulated_bytes
        self._trained = sum(map(sum, self.groups))
        largest = max(map(max, self.groups))
        # What the rank keeps of the reduced gradients, for the step.
        own = self._trained / ranks if stage == 3 or each == 4 else _touched(self.groups, ranks)
        self.partition = 0 if layout.offload else each * (own if stage else self._trained)
        # Under offload, stage 2 frees a gradient that has not been in the bucket only in the last micro-batch.
        apart = sum(size for group in self.groups for size in group if self._stays_apart(size))
        self._most_unfreed = (
            2 * own * apart / self._trained * (layout.offload and stage == 2 and layout.accumulation > 1)
        )
        overlap = stage < 3 and bool(settings.overlap)
        self._in_backward = stage > 1 or (stage == 1 and overlap and layout.pp == 1)
        bucket_bytes = each if stage == 1 else self.itemsize
        bucket = min(settings.bucket, self._trained) if self.itemsize == 4 else settings.bucket
        self._buckets = bucket_bytes * bucket * (1 + overlap) * settings.contiguous if stage else 0
        self.lasting_buffers = self._buckets if stage == 3 else 2 * largest * layout.offload

    def _stays_apart(self, size: int) -> bool:
        """Whether a gradient keeps its own memory, and is not copied into the bucket."""
        return size > self._settings.bucket or not self._settings.contiguous

    def _copies(self, sizes: list[int]) -> float:
        """That reducing these gradients together makes."""
        layout, ranks = self._layout, self._layout.data_parallel
        joined = self.itemsize * sum(sizes) if len(sizes) > 1 and (ranks > 1 or layout.zero == 3) else 0
        if not layout.offload:
            return joined
        if layout.zero == 3:
            return joined + NORM_BYTES * min(max(sizes) / ranks, 250_000_000)
        return max(joined, NORM_BYTES * min(max(sizes), self._trained / ranks))

    def held(self, events: tuple[Event, ...]) -> Held:
        layout, bucket, each = self._layout, self._settings.bucket, self._accumulated_bytes
        stage, accumulating = layout.zero, layout.accumulation > 1
        at, after = np.zeros((2, len(events))), np.zeros((2, len(events)))
        whole = each * self._trained if stage < 2 and accumulating else 0
        earlier = self.partition if stage == 3 or (stage == 2 and accumulating) else 0
        # Stages 1 and 2 copy what they have reduced into a new buffer in every pass, but fp32 adds it up in place.
        to_allocate = self.partition if stage in (1, 2) and not (earlier and each == 4) else 0
        allocated = oversized = unfreed = waiting_size = 0.0
        buffers, waiting = self.lasting_buffers, []
        for index, (what, name) in enumerate(events):
            size = self._weights[name].size if what == GRADIENT and name in self._weights else 0
            if stage in (1, 2) and (size or what == END):  # the first gradient brings them
                buffers = self.lasting_buffers + self._buckets
            copies, before = 0.0, whole + oversized + unfreed
            if what == END and not self._in_backward:
                sizes = [size for group in self.groups for size in group]
                waiting = max(filled(sizes, bucket if stage else _STAGE0_BUCKET), key=sum)
                whole = before = each * self._trained
            if waiting and (what == END or (size and waiting_size + size > bucket)):
                copies = 2 * sum(waiting) if not stage else self._copies(waiting)
                copies, allocated = max(0, copies - (to_allocate - allocated) - unfreed), to_allocate
                unfreed = min(unfreed + oversized, self._most_unfreed)
                waiting, waiting_size, oversized = [], 0, 0
            if size and self._in_backward:
                waiting.append(size)
                waiting_size += size
                oversized += self.itemsize * size * self._stays_apart(size) * (stage > 1)
            if stage < 2 and not accumulating and not self._in_backward:
                whole += each * size
            at[:, index] = earlier + allocated + before, buffers + copies
            after[:, index] = earlier + allocated + whole + oversized + unfreed, buffers
        return Held(at, after)

    def in_stock_step(self) -> float:
        """The copies that stock AdamW's step makes on the device, one group at a time."""
        layout, settings, ranks = self._layout, self._settings, self._layout.data_parallel
        largest = max(map(max, self.groups))
        if not layout.zero:
            return max(4 * self._trained, NORM_BYTES * largest)
        most = max(map(sum, self.groups)) / ranks
        if layout.zero == 3:
            most = max(map(_largest_sub_group, self.groups, [settings.sub_group * ranks] * len(self.groups))) / ranks
        for_the_norm = NORM_BYTES * (largest / ranks if layout.zero == 3 else min(largest, most))
        # A flat copy of the gradient and that in fp32; then the fp32 one and what torch's AdamW needs.
        flat_and_wide = 4 if self._accumulated_bytes == 4 else 6
        return max(for_the_norm, max(flat_and_wide, 8 * settings.unfused) * most)


def _largest_sub_group(sizes: list[int], least: float) -> int:
    """Stage 3 closes one when it has reached the size."""
    largest = total = 0
    for size in sizes:
        total += size
        largest, total = max(largest, total), total * (total < least)
    return largest
