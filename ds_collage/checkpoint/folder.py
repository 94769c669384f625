"""One checkpoint's files, memory-mapped. `open` verifies a file's metadata, and `check` the tensors that are used."""

import bisect
import ctypes
import mmap
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ds_collage.checkpoint import checksums, files
from ds_collage.checkpoint.checksums import BLOCK

_BLOCKS_AT_ONCE = 16


@dataclass
class _Mapped:
    """A large storage of an open file."""

    path: Path
    data: Tensor  # as bytes
    unchecked: dict[int, int]  # the checksums of blocks, by their number

    def check(self, start: int, stop: int) -> None:
        data, end = self.data.numpy(), -(-stop // BLOCK)
        for first in range(start // BLOCK, end, _BLOCKS_AT_ONCE):
            last = min(first + _BLOCKS_AT_ONCE, end)
            if due := [block for block in range(first, last) if block in self.unchecked]:
                for block in due:
                    if checksums.of_block(data[block * BLOCK : (block + 1) * BLOCK]) != self.unchecked[block]:
                        raise checksums.damaged(self.path)
                    del self.unchecked[block]
                self.release(first * BLOCK, last * BLOCK)

    def release(self, start: int, stop: int) -> None:
        """Gives mapped pages back, since they count as the process's memory. Reading maps their neighbours too."""
        base = self.data.data_ptr()
        first = (base + max(0, start - 2 * BLOCK)) // mmap.PAGESIZE * mmap.PAGESIZE
        if sys.platform == "linux":
            length = base + min(stop, len(self.data)) - first
            ctypes.CDLL(None).madvise(ctypes.c_void_p(first), ctypes.c_size_t(length), mmap.MADV_DONTNEED)


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if type(value) in (Tensor, torch.nn.Parameter) and value.layout == torch.strided:
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _tensors_in(item)


class Folder:
    """Opens a checkpoint's files. The tensors that it returns must not be written to."""

    def __init__(self, path: Path, trusted: bool = False) -> None:
        self.path, self._trusted = path, trusted
        self._contents: dict[Path, Any] = {}
        self._in_file: dict[Path, list[_Mapped]] = {}
        self._addresses: list[int] = []
        self._at: dict[int, _Mapped] = {}

    def open(self, path: Path) -> Any:
        if path not in self._contents:
            expected = checksums.check(self.path, path, frame_only=True)
            content, storages = files.load(path, self._trusted)
            if storages is None:  # its tensors cannot be verified one by one as they are read
                checksums.check(self.path, path)
                storages, expected = [], None
            large = {storage.data_ptr(): storage for storage in storages if storage.nbytes() >= checksums.LARGE}
            blocks = [record.blocks for record in expected.records] if expected else [[]] * len(large)
            self._in_file[path] = []
            for address, own in zip(sorted(large), blocks, strict=True):
                data = torch.empty(0, dtype=torch.uint8, device="cpu").set_(large[address])
                self._in_file[path].append(mapped := _Mapped(path, data, dict(enumerate(own))))
                self._at[address] = mapped
                bisect.insort(self._addresses, address)
            self._contents[path] = content
        return self._contents[path]

    def _places(self, value: Any) -> Iterator[tuple[_Mapped, int, int]]:
        for tensor in _tensors_in(value):
            if tensor.numel() and (index := bisect.bisect_right(self._addresses, tensor.data_ptr())):
                mapped = self._at[self._addresses[index - 1]]
                if (start := tensor.data_ptr() - mapped.data.data_ptr()) < len(mapped.data):
                    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
                    yield mapped, start, start + (last + 1) * tensor.element_size()

    def check(self, value: Any) -> None:
        """Verifies the checksums of a tensor, or of those in lists and dicts."""
        for mapped, start, stop in self._places(value):
            mapped.check(start, stop)

    def check_file(self, path: Path, but: Iterable[Any] = ()) -> None:
        """Verifies a whole file, except for the memory of the tensors in `but`."""
        self.open(path)
        spared = {id(mapped) for mapped, _, _ in self._places(list(but))}
        for mapped in self._in_file[path]:
            if id(mapped) not in spared:
                mapped.check(0, len(mapped.data))

    def release(self, value: Any) -> None:
        """Gives back the pages of tensors that have been copied. They can still be read."""
        for mapped, start, stop in self._places(value):
            mapped.release(start, stop)
