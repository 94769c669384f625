"""The global memory of a launch: host tensors, with the checks of a strict GPU."""

import ctypes

import numpy as np


class Fault(AssertionError):
    """A kernel has accessed memory as it must not."""


class Memory:
    """Every access must be aligned and lie within one tensor. What one thread writes, no other may touch."""

    def __init__(self):
        self._tensors = []  # the first byte, the end, and whether it may be written
        self._accesses = []  # of this launch, as rows of the first byte, the end, the thread, and whether it writes
        self.bytes_by_width = {}

    def add(self, tensor, writable):
        if tensor.numel():
            self._tensors.append((tensor.data_ptr(), tensor.data_ptr() + tensor.nbytes, writable))

    def start_launch(self):
        self._starts, self._ends, self._writable = np.array(sorted(self._tensors)).T
        span = int(self._ends.max() - self._starts[0])
        self._bytes = np.frombuffer((ctypes.c_uint8 * span).from_address(int(self._starts[0])), dtype="u1")

    def _checked(self, addresses, size, threads, writes):
        owner = np.searchsorted(self._starts, addresses, side="right") - 1
        faults = {
            "a misaligned access": addresses % size != 0,
            "an access out of bounds": (owner < 0) | (addresses + size > self._ends[owner]),
            "a write to an input": (self._writable[owner] == 0) & writes,
        }
        for what, where in faults.items():
            if where.any():
                raise Fault(f"{what} of {size} bytes, by thread {threads[where.argmax()]}")
        self._accesses.append(np.stack(np.broadcast_arrays(addresses, addresses + size, threads, writes), axis=1))
        self.bytes_by_width[size] = self.bytes_by_width.get(size, 0) + size * len(threads)
        return (addresses - self._starts[0])[:, None] + np.arange(size)

    def load(self, addresses, size, threads):
        return self._bytes[self._checked(addresses, size, threads, writes=False)]

    def store(self, addresses, rows, threads):
        self._bytes[self._checked(addresses, rows.shape[1], threads, writes=True)] = rows

    def finish_launch(self):
        """Looks for races. Accesses that overlap form a cluster, and one with a write must be a single thread's."""
        accesses, self._accesses = np.concatenate(self._accesses), []
        starts, ends, threads, writes = accesses[accesses[:, 0].argsort()].T
        firsts = np.flatnonzero(np.r_[True, starts[1:] >= np.maximum.accumulate(ends)[:-1]])
        shared = np.minimum.reduceat(threads, firsts) != np.maximum.reduceat(threads, firsts)
        if (shared & (np.maximum.reduceat(writes, firsts) > 0)).any():
            raise Fault("a race between threads")
