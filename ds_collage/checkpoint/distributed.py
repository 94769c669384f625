"""Reads a folder of torch.distributed.checkpoint one tensor at a time. torch's own reader would run code from it."""

import io
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ds_collage._errors import CheckpointError
from ds_collage.checkpoint.files import RESTORE_IT
from ds_collage.storage.modes import WEIGHT_DELTA

_PLAIN_DATA = {
    "torch.distributed.checkpoint.metadata": "Metadata MetadataIndex StorageMeta TensorProperties _MEM_FORMAT_ENCODING "
    "TensorStorageMetadata BytesStorageMetadata ChunkStorageMetadata",
    "torch.distributed.checkpoint.filesystem": "_StorageInfo",
    "torch.serialization": "_get_layout",
    "torch": " ".join(["Size", *(name for name, value in vars(torch).items() if isinstance(value, torch.dtype))]),
    "pathlib": "PosixPath",
    "pathlib._local": "PosixPath",
}


class _MetadataUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name not in _PLAIN_DATA.get(module, "").split():
            raise pickle.UnpicklingError(f"it holds a {module}.{name}, which could run code")
        return super().find_class(module, name)


@dataclass
class SavedValue:
    """A tensor, or if `dtype` is None, any other value."""

    folder: Path
    shape: torch.Size
    dtype: torch.dtype | None
    pieces: list[tuple[Any, Any]]  # each one's offsets in the tensor, and its place in a file

    def _piece(self, place: Any) -> Any:
        with open(self.folder / Path(place.relative_path).name, "rb") as file:
            file.seek(place.offset)
            return torch.load(io.BytesIO(file.read(place.length)), map_location="cpu", weights_only=True)

    def read(self) -> Any:
        if self.dtype is None:
            return self._piece(self.pieces[0][1])
        whole = torch.empty(self.shape, dtype=self.dtype, device="cpu")
        for offsets, place in self.pieces:
            piece: Tensor = self._piece(place)
            whole[tuple(slice(at, at + size) for at, size in zip(offsets, piece.shape, strict=True))] = piece
        return whole


def refuse_to_drop_deltas(original: Any, wanted: dict[str, Any], saved: Any, *args: Any, **kwargs: Any) -> Any:
    """Wraps torch's plan of a script's own load, which reads only the keys that the optimizer has now."""
    for entry, _, key in (name.rpartition(".") for name in saved.state_dict_metadata):
        if key == WEIGHT_DELTA and f"{entry}.step" in wanted and f"{entry}.{key}" not in wanted:
            raise CheckpointError(
                f"This distributed checkpoint has a δ for {entry}, and this job has no place for it. Load the model in "
                "bf16 (model.to(torch.bfloat16) before prepare), in the mode that saved it."
            )
    return original(wanted, saved, *args, **kwargs)


def contents(folder: Path) -> dict[str, Any]:
    """Returns the saved dict, with a SavedValue for each value. A list has become a dict, by its index as text."""
    try:
        with open(folder / ".metadata", "rb") as file:
            metadata = _MetadataUnpickler(file).load()
    except Exception as error:  # damage to a pickle can raise anything
        raise CheckpointError(f"Cannot read {folder / '.metadata'}: {error}. {RESTORE_IT}") from error
    values, nested = {}, dict[str, Any]()
    for name, saved in metadata.state_dict_metadata.items():
        shape, dtype = (saved.size, saved.properties.dtype) if hasattr(saved, "size") else (torch.Size(), None)
        (*parents, key), inner = map(str, metadata.planner_data[name]), nested
        for parent in parents:
            inner = inner.setdefault(parent, {})
        inner[key] = values[name] = SavedValue(folder, shape, dtype, [])
    for index, place in metadata.storage_data.items():
        values[index.fqn].pieces.append((index.offset, place))
    return nested
