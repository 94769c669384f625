"""Reads DeepSpeed's universal checkpoint format, with δ beside it, and merges tensor-parallel slices for it."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from deepspeed.checkpoint import ds_to_universal, universal_checkpoint
from deepspeed.utils.tensor_fragment import fragment_address
from torch import Tensor

from ds_collage._errors import CheckpointError
from ds_collage._patching import replaced
from ds_collage.checkpoint import metadata
from ds_collage.checkpoint.folder import Folder
from ds_collage.checkpoint.names import DELTA_FOLDER, FILE_OF, GROUP_OF_KEY
from ds_collage.checkpoint.saved_shards import ANOTHER_MODEL, AT_ONCE, Wanted
from ds_collage.compat import requirements, versions
from ds_collage.compat.versions import shape_of
from ds_collage.optim import algorithms, saved_state
from ds_collage.optim.saved_state import FORMAT_KEY
from ds_collage.storage.modes import DELTA_OF, WEIGHT


class _MergeDone(Exception):
    """Ends DeepSpeed's merge once it has done all that is wanted."""


def merge_tensor_parallel(name: str, slices: Mapping[str, list[Tensor]], info: Mapping[str, Any]) -> dict[str, Any]:
    """Runs DeepSpeed's merge without its temporary files. Returns the content of each stored value's file."""
    # It merges three files of fixed names in turn, whatever is in them.
    key_of = dict(zip(("fp32", "exp_avg", "exp_avg_sq"), slices, strict=False))
    merged: dict[str, Any] = {}

    def read(_folder: str, file: str, *_: Any) -> list[Tensor]:
        return slices[key_of[file]] if file in key_of else []

    def write(path: str, content: Any) -> None:
        merged[key_of[Path(path).stem]] = content
        if len(merged) == len(slices):
            raise _MergeDone

    merge, shapes = ds_to_universal.merge_tp_slices, [part.shape for part in next(iter(slices.values()))]
    in_memory = replaced(ds_to_universal, _merge_zero_shards=read, **{versions.MERGE_WRITER: write})
    # NotADirectoryError means that DeepSpeed bypassed `write` and tried to save a real file, which is reported below.
    with in_memory, contextlib.suppress(_MergeDone, NotADirectoryError):
        merge(*versions.merge_arguments(merge, info, name, shapes))
    if len(merged) < len(slices):
        requirements.raise_unsupported(f"merge_tp_slices does not write through {versions.MERGE_WRITER}")
    return merged


class _TensorParallelSlice:
    """Passes for an unpartitioned parameter, so that DeepSpeed cuts out its tensor-parallel slice at any stage."""

    def __init__(self, param: Any, start: int, size: int) -> None:
        self._param = param
        self.shape = shape_of(param)
        self.numel = self.shape.numel
        self.weight = torch.empty(size, dtype=torch.float32, device="cpu")
        address = fragment_address(start=start, numel=size)
        self._hp_mapping = SimpleNamespace(lp_fragment_address=address, get_hp_fragment=lambda: self.weight)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._param, name)


class UniversalSource:
    """Reads any part of any parameter, with the same methods as SavedParameters."""

    def __init__(self, folder: Folder, tp_rank: int, tp_size: int) -> None:
        self.origin, self._folder = folder.path / "zero", folder
        self._tp = tp_rank, tp_size
        self._common = folder.open(self.origin / "optimizer_state.pt")
        folder.check_file(self.origin / "optimizer_state.pt")
        saved_state.check_format(self._common, self.origin / "optimizer_state.pt")
        self.loss_scale, self.version = metadata.saved_loss_scale(self._common), self._common.get(FORMAT_KEY, 1)

    def _is_sliced(self, param: Any) -> bool:
        """Whether tensor parallelism may have split this parameter. It leaves AutoEP's experts whole."""
        return self._tp[1] > 1 and getattr(param, "ds_zero_placement_family", None) != "autoep_expert"

    def names(self) -> set[str]:
        return {path.parent.name for path in self.origin.glob("*/fp32.pt")}

    def _whole(self, path: Path) -> Tensor:
        content = self._folder.open(path)
        return content["param"] if isinstance(content, dict) else content

    def check(self, name: str, shape: Sequence[int], start: int, size: int, param: Any) -> None:
        if not (self.origin / name).is_dir():
            raise CheckpointError(f"{self.origin} has no folder for the parameter {name}. {ANOTHER_MODEL}")
        saved = self._whole(self.origin / name / "fp32.pt").shape
        if param.requires_grad and (algorithm := algorithms.of_saved(group := self.group(name, 0))):
            for key in algorithm.moments_for(group):
                self._whole(self.origin / name / f"{key}.pt")
        self.step(name)
        if self._is_sliced(param):  # DeepSpeed reads the files whole
            for path in self._paths(name, FILE_OF):
                self._folder.check_file(path)
            fits = self._slice_fits(name, param)
        else:  # stock stage 3 saves flat tensors
            fits = tuple(saved) == tuple(shape) or tuple(saved) == (math.prod(shape),)
        if not fits:
            raise CheckpointError(
                f"{self.origin / name} has shape {tuple(saved)}, which does not fit this model's {tuple(shape)}. "
                f"{ANOTHER_MODEL}"
            )

    def _paths(self, name: str, keys: Iterable[str]) -> Iterator[Path]:
        for folder in (self.origin / name, self.origin / name / DELTA_FOLDER):
            yield from filter(Path.is_file, (folder / f"{FILE_OF[key]}.pt" for key in keys if key in FILE_OF))

    def verify(self, wanted: Iterable[Wanted], keys: Sequence[str]) -> None:
        """Checks the checksums of what will be read, and opens the parameter's other files, as reading does."""
        for name, start, size, _, _ in wanted:
            read = set(self._paths(name, keys))
            for path in self._paths(name, FILE_OF):
                whole = self._whole(path)
                if path in read:
                    self._folder.check(whole.view(-1)[start : start + size] if whole.is_contiguous() else whole)

    def parts(self, wanted: Iterable[Wanted]) -> Iterator[tuple[slice, dict[str, Tensor]]]:
        for name, start, size, target, param in wanted:
            at_once = size if self._is_sliced(param) else AT_ONCE
            for first in range(0, size, max(at_once, 1)):
                count = min(at_once, size - first)
                yield slice(target + first, target + first + count), self.read(name, start + first, count, param)
                self._folder.release([self._whole(path) for path in self._paths(name, FILE_OF)])

    def _slice_fits(self, name: str, param: Any) -> bool:
        try:
            last = shape_of(param).numel() - 1
            self._read_folder(self.origin / name, max(last, 0), min(last + 1, 1), param)
        except (AssertionError, IndexError, RuntimeError):
            return False
        return True

    def _read_folder(self, folder: Path, start: int, size: int, param: Any) -> dict[str, Tensor]:
        present = {key: file for key, file in FILE_OF.items() if (folder / f"{file}.pt").is_file()}
        if not self._is_sliced(param) or not present:
            return {
                key: self._whole(folder / f"{file}.pt").reshape(-1)[start : start + size]
                for key, file in present.items()
            }
        target = _TensorParallelSlice(param, start, size)
        # DeepSpeed insists on a file of weights, which the δ folder of `exact` lacks, so any file takes that part.
        first = next(iter(present))
        with replaced(universal_checkpoint, FP32_WEIGHT_KEY=present[first]):
            universal_checkpoint.load_hp_checkpoint_state(target, str(folder), *self._tp)
        return {first: target.weight, **target._hp_mapping.optim_fragment}

    def read(self, name: str, start: int, size: int, param: Any) -> dict[str, Tensor]:
        values = self._read_folder(self.origin / name, start, size, param)
        deltas = self._read_folder(self.origin / name / DELTA_FOLDER, start, size, param)
        for key, delta in deltas.items():
            high = values[key] - delta
            narrow = high.to(param.dtype if key == WEIGHT else torch.bfloat16)
            if torch.equal(narrow.float(), high):  # not if the weights were saved in the other 16-bit dtype
                values[key], values[DELTA_OF[key]] = narrow, delta.bfloat16()
        return values

    def step(self, name: str) -> int:
        if (path := self.origin / name / "step.pt").is_file():
            return int(self._folder.open(path))
        stage3_state = self._common.get("optimizer_state_dict", {}).get("state", {}).get(0, {})
        return int(stage3_state.get("step", self._common["param_groups"][0].get("step", 0)))

    def group(self, name: str, index: int) -> dict[str, Any]:
        """Returns a parameter's saved group. A stock checkpoint does not say which it is, so there `index` decides."""
        groups = self._common["param_groups"]
        index = self._common.get(GROUP_OF_KEY, {}).get(name, index)
        if index >= len(groups):
            raise CheckpointError(f"{self.origin} has {len(groups)} parameter groups, and this job has more.")
        return groups[index]
