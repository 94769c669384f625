"""Predicts DeepSpeed's gradient memory at each event of the last micro-batch: buckets, partitions and copies."""

import operator
from typing import NamedTuple

import numpy as np

from ds_collage.memory.layout import Layout
from ds_collage.memory.tracing.timeline import END, GRADIENT, Event
from ds_collage.memory.workload import Weight
from ds_collage.memory.zero_settings import BEST_CASE, BY_DECAY, ZeroSettings
from ds_collage.training.splits import fill_groups

NORM_BYTES = 8  # stock DeepSpeed copies a gradient to fp64 for its norm
_STAGE0_BUCKET = 500_000_000
_ELEMENTS = operator.attrgetter("size")
Group = list[Weight]


def groups(weights: dict[str, Weight], layout: Layout, settings: ZeroSettings) -> list[Group]:
    """Returns the optimizer's parameter groups."""
    trained = [weight for weight in weights.values() if weight.trains]
    if settings.groups == BEST_CASE:
        found = fill_groups([weight for weight in trained if weight.matrix], _ELEMENTS, layout.group_size)
        found.append([weight for weight in trained if not weight.matrix])
    elif settings.groups == BY_DECAY:
        found = [[weight for weight in trained if weight.decays == decays] for decays in (True, False)]
    else:
        found = [trained]
    return [group for group in found if group]


def _size(group: Group) -> int:
    return sum(weight.size for weight in group)


def sub_groups(groups: list[Group], least: float) -> list[Group]:
    """Cuts the groups as stage 3 does, which closes a sub-group once it has `least` elements."""
    found: list[Group] = []
    for group in groups:
        total = least
        for weight in group:
            if total >= least:
                found.append([])
                total = 0
            found[-1].append(weight)
            total += weight.size
    return found


def _overlapping(groups: list[Group], ranks: int) -> float:
    """Returns the elements of all parameters that overlap a rank's partitions, on the rank with the most."""
    total = np.zeros(ranks)
    for group in groups:
        bounds = np.cumsum([0, *(weight.size for weight in group)])
        cuts = np.linspace(0, bounds[-1], ranks + 1)
        total += bounds[np.searchsorted(bounds, cuts[1:])] - bounds[np.searchsorted(bounds, cuts[:-1], "right") - 1]
    return total.max()


class Held(NamedTuple):
    """Bytes of gradients (row 0) and buffers (row 1): at each event itself, and from then until the next."""

    at: np.ndarray
    after: np.ndarray


class Reduction:
    """Gradient memory under `stock` DeepSpeed, or under ds-collage, which at stages 1 and 2 accumulates in place."""

    def __init__(self, weights: dict[str, Weight], layout: Layout, settings: ZeroSettings, stock: bool) -> None:
        self._weights, self._layout, self._settings, self._stock = weights, layout, settings, stock
        self.groups = groups(weights, layout, settings)
        self._trained = [weight for group in self.groups for weight in group]
        self._count, self._largest = _size(self._trained), max(weight.size for weight in self._trained)
        self._shard_size = self._count / (layout.data_parallel if layout.zero else 1)
        self._whole = sum(map(self._sum_bytes, self._trained))
        stage, in_fp32 = layout.zero, settings.gradient_bytes == 4
        # Stock stages 1 and 2 keep the whole gradient of every parameter that overlaps the rank's partition.
        self._copies_each_pass = stock and stage in (1, 2) and not in_fp32
        own = _overlapping(self.groups, layout.data_parallel) if self._copies_each_pass else self._shard_size
        # With fp32 sums DeepSpeed keeps a buffer on the device even under offload. We need it only to reduce in fp32.
        kept_despite_offload = stage < 3 and in_fp32 and (stock or (stage == 2 and settings.reduces_in_fp32))
        # What the rank keeps of the reduced gradients, for the step.
        self.partition = self._whole * own / self._count if kept_despite_offload or not layout.offload else 0
        # Stock stage 2 may free a gradient that has not been in the bucket only at the end of backward.
        self._most_unfreed = 0.0
        if stock and stage == 2 and (in_fp32 or (layout.offload and layout.accumulation > 1)):
            self._most_unfreed = 2 * own * _size(list(filter(self._stays_apart, self._trained))) / self._count
        overlap = stage < 3 and bool(settings.overlap)
        self._in_backward = stage > 1 or (stage == 1 and overlap and layout.pp == 1)
        self._buckets = self._bucket_bytes() * (2 if overlap else 1) if stage and settings.contiguous else 0
        staging = 2 * self._largest if layout.offload and stock else 0
        self.lasting_buffers = self._buckets if stage == 3 else staging

    def _sum_bytes(self, weight: Weight) -> int:
        """Returns the bytes of a weight's whole gradient, summed over the micro-batches."""
        return weight.size * max(self._settings.gradient_bytes, weight.itemsize)

    def _bucket_bytes(self) -> int:
        stage, settings = self._layout.zero, self._settings
        if stage < 3:
            return settings.bucket * (settings.gradient_bytes if stage == 1 else 2)
        if settings.reduces_in_fp32:
            return 4 * settings.bucket
        in_fp32 = _size([weight for weight in self._trained if weight.itemsize == 4])  # they get a bucket of their own
        return 4 * min(settings.bucket, in_fp32) + (2 * settings.bucket if in_fp32 < self._count else 0)

    def _stays_apart(self, weight: Weight) -> bool:
        """Whether its gradient keeps its own memory, and is not copied into the bucket."""
        return weight.size > self._settings.bucket or not self._settings.contiguous

    def _copies(self, bucket: Group) -> float:
        """Returns the bytes of the temporaries for reducing these gradients together."""
        layout, ranks = self._layout, self._layout.data_parallel
        flattened = len(bucket) > 1 and (ranks > 1 or layout.zero == 3)
        joined = sum(weight.bytes for weight in bucket) if flattened else 0
        if self._settings.reduces_in_fp32:
            joined = 2 * joined if layout.zero == 3 else joined + 4 * _size(bucket)
        largest = max(weight.size for weight in bucket)
        if layout.zero == 3:
            for_the_norm = NORM_BYTES * min(largest / ranks, 250_000_000) if layout.offload and self._stock else 0
            return joined + for_the_norm
        own_part = min(largest, self._shard_size)
        if self._stock:
            return max(joined, NORM_BYTES * own_part) if layout.offload else joined
        if layout.offload:  # DeepSpeed clones a gradient that is larger than the bucket, and we fetch the sum so far
            cloned = 2 * largest if largest > self._settings.bucket else 0
            return max(joined, cloned, self._settings.gradient_bytes * own_part if layout.accumulation > 1 else 0)
        if layout.zero == 1:  # what went into the bucket has been freed, and a sum takes each gradient's place
            return self._settings.gradient_bytes * own_part if any(map(self._stays_apart, bucket)) else 0
        return joined

    def _to_allocate(self) -> float:
        """Returns the bytes that the first reduction of a backward pass allocates for the rank's partition."""
        stage, accumulating = self._layout.zero, self._layout.accumulation > 1
        if stage == 2:
            return self.partition if self._copies_each_pass or not accumulating else 0
        if stage == 1:
            return self.partition if self._stock or (self._in_backward and not accumulating) else 0
        return 0

    def held(self, events: tuple[Event, ...]) -> Held:
        stage, accumulating, bucket = self._layout.zero, self._layout.accumulation > 1, self._settings.bucket
        at, after = np.zeros((2, len(events))), np.zeros((2, len(events)))
        whole = self._whole if stage < 2 and accumulating else 0
        earlier = self.partition if stage == 3 or (stage == 2 and accumulating) else 0
        to_allocate = self._to_allocate()
        allocated = oversized = unfreed = waiting_size = 0.0
        buffers, waiting = self.lasting_buffers, Group()
        for index, (what, name) in enumerate(events):
            weight = self._weights.get(name) if what == GRADIENT else None
            if stage in (1, 2) and (weight or what == END):  # the first gradient brings them
                buffers = self.lasting_buffers + self._buckets
            copies, before = 0.0, whole + oversized + unfreed
            if what == END and not self._in_backward:
                waiting = max(fill_groups(self._trained, _ELEMENTS, bucket if stage else _STAGE0_BUCKET), key=_size)
                whole = before = self._whole
            if waiting and (what == END or (weight and waiting_size + weight.size > bucket)):
                copies = self._copies(waiting) if stage else 2 * _size(waiting)
                copies, allocated = max(0, copies - (to_allocate - allocated) - unfreed), to_allocate
                unfreed = min(unfreed + oversized, self._most_unfreed)
                waiting, waiting_size, oversized = [], 0, 0
            if weight and self._in_backward:
                waiting.append(weight)
                waiting_size += weight.size
                oversized += weight.bytes if stage > 1 and self._stays_apart(weight) else 0
            if weight and not accumulating and not self._in_backward:
                whole += self._sum_bytes(weight)
            at[:, index] = earlier + allocated + before, buffers + copies
            after[:, index] = earlier + allocated + whole + oversized + unfreed, buffers
        return Held(at, after)

    def in_stock_step(self) -> float:
        """Returns the bytes of the copies that stock AdamW's step makes on the device, one group at a time."""
        layout, settings, ranks = self._layout, self._settings, self._layout.data_parallel
        if not layout.zero:
            return max(4 * self._count, NORM_BYTES * self._largest)
        stepped = sub_groups(self.groups, settings.sub_group * ranks) if layout.zero == 3 else self.groups
        most = max(map(_size, stepped)) / ranks
        for_the_norm = NORM_BYTES * (self._largest / ranks if layout.zero == 3 else min(self._largest, most))
        # A flat copy of the gradient and that in the master's type; then the latter and what torch's AdamW needs.
        flat, master = self._whole / self._count, settings.stock_master_bytes
        each = max(flat if flat == master else flat + master, 2 * master if settings.unfused else 0)
        return max(for_the_norm, each * most)
