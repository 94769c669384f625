"""Puts whole parameters together from the files of all ranks, one parameter at a time."""

import ctypes
import math
import mmap
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ds_collage.checkpoint import files, names
from ds_collage.checkpoint.saved_shards import Piece, Place, SavedShards, stage3_places
from ds_collage.optim.saved_state import CheckpointError
from ds_collage.storage.modes import SLOTS, WEIGHT

_MODEL_FILE = re.compile(r"(?:zero_pp_rank_(\d+)_)?mp_rank_(\d+)_model_states\.pt")
_LAYER_FILE = re.compile(r"layer_(\d+)(?:-model_(\d+))?-model_states\.pt")


def find(path: Path) -> Path:
    """The folder of one checkpoint, given that folder or the one with `latest` in it."""
    if not path.is_dir():
        raise CheckpointError(f"{path} is not a folder. Pass the one that save_checkpoint wrote to.")
    tag = files.latest_tag(path)
    folder = path if tag is None else files.surviving(path / tag)
    if not folder.is_dir():
        raise CheckpointError(f"{path} names {tag!r} as its latest checkpoint, which is missing. Pass another one.")
    files.check_whole(folder)
    if not any(_MODEL_FILE.fullmatch(entry.name) for entry in folder.iterdir()):
        raise CheckpointError(f"{folder} has no model_states.pt file and no `latest`. Pass a DeepSpeed checkpoint.")
    return folder


def check_harmless(folder: Path) -> None:
    """Raises unless every file opens without running code."""
    for path in sorted(folder.rglob("*.pt")):
        files.load(path)


def _release_pages(mapped: Tensor) -> None:
    """Pages of a mapped file count as our memory until we give them back."""
    if sys.platform == "linux" and mapped.is_contiguous():
        start = -(-mapped.data_ptr() // mmap.PAGESIZE) * mmap.PAGESIZE
        length = (mapped.data_ptr() + mapped.nbytes - start) // mmap.PAGESIZE * mmap.PAGESIZE
        if length > 0:
            ctypes.CDLL(None).madvise(ctypes.c_void_p(start), ctypes.c_size_t(length), mmap.MADV_DONTNEED)


def _tensor_parallel_size(folder: Path, common: dict[str, Any]) -> int:
    """Older releases do not record it, and count a pipeline's stages into mp_world_size."""
    layers = [match for entry in folder.iterdir() if (match := _LAYER_FILE.fullmatch(entry.name))]
    from_files = 1 + max(int(match[2] or 0) for match in layers) if layers else common["mp_world_size"]
    return common.get("checkpoint_parallel_dimensions", {}).get("tp_degree", from_files)


def _whole(name: str, tensor: Tensor) -> Piece:
    return Piece(Place(name, tuple(tensor.shape), 0, 0, tensor.numel()), {WEIGHT: tensor.contiguous()})


# DeepSpeed's merge of tensor-parallel slices: (name, each value's slices, how they are split) to each value's file.
Merge = Callable[[str, Mapping[str, list[Tensor]], Mapping[str, Any]], dict[str, Any]]


class Checkpoint:
    """A checkpoint as DeepSpeed saved it, with our optimizer or with stock AdamW."""

    def __init__(self, folder: Path, merge: Merge) -> None:
        self.folder, self._merge = folder, merge
        first = min(entry for entry in folder.iterdir() if _MODEL_FILE.fullmatch(entry.name))
        self.common: dict[str, Any] = files.load(first)
        if self.common.get("num_experts"):
            raise CheckpointError(
                f"{folder} has expert layers, which DeepSpeed's universal format does not cover. "
                "It can be resumed with the same number of ranks."
            )
        self.tp_size = _tensor_parallel_size(folder, self.common)
        self.tp_info: dict[str, Any] = {}
        self.groups: list[dict[str, Any]] = []
        self.group_of: dict[str, int] = {}
        self.loss_scale: dict[str, Any] | None = None
        self.steps: dict[str, int] = {}
        self.buffers: dict[str, Tensor] = {}
        self.aliases: dict[str, str] = {}
        self._buffer_names: set[str] = set()
        self._layer_names: dict[str, str] = {}
        # For each name and tensor-parallel rank, by where in the parameter they start.
        self._pieces: dict[str, dict[int, dict[int, Piece]]] = defaultdict(lambda: defaultdict(dict))
        for model_rank in range(self.common["mp_world_size"]):
            self._read_model_rank(model_rank, stage3=first.name.startswith("zero_pp"))
        self._read_pipeline_layers()
        if self.tp_size > 1 and not self.tp_info:
            raise CheckpointError(
                f"{folder} is tensor-parallel but does not say how its parameters are split. AutoTP records that; "
                "other frameworks must pass DeepSpeed's universal_checkpoint_info in client_state."
            )

    def _add(self, piece: Piece, tp_rank: int) -> None:
        pieces = self._pieces[piece.place.name][tp_rank]
        if piece.place.size or not math.prod(piece.place.shape):
            pieces.setdefault(piece.place.start, piece)  # a tied layer is the same in each pipeline stage

    def _read_model_rank(self, model_rank: int, stage3: bool) -> None:
        tp_rank, ranks = model_rank % self.tp_size, self.common["dp_world_size"]
        paths = [names.model_file(self.folder, model_rank, rank) for rank in (range(ranks) if stage3 else [None])]
        models = [files.load(path) for path in paths]
        model = models[0]
        self.tp_info = self.tp_info or model.get("universal_checkpoint_info") or {}
        self._buffer_names |= set(model["buffer_names"])
        self._layer_names |= model.get(files.LAYER_NAMES_KEY, {})
        self.aliases |= model.get("shared_params") or {}
        if model.get("optimizer") is not None:
            self._add_trained(SavedShards(model["optimizer"], paths[0]), tp_rank)
        else:
            for rank in range(ranks):
                path = names.shard_file(self.folder, model_rank, rank)
                state = files.load(path).get("optimizer_state_dict")
                self._add_trained(SavedShards(state, path, model.get("param_shapes"), [rank]), tp_rank)
        module = model.get("module") or {}
        if stage3:
            self._add_frozen_partitions(models, tp_rank)
            self.buffers |= {name: module[name] for name in model["buffer_names"] if name in module}
        else:
            self._add_rest(module, tp_rank)

    def _add_trained(self, saved: SavedShards, tp_rank: int) -> None:
        self.loss_scale = saved.loss_scale
        for name, piece in saved.pieces.items():
            self._add(piece, tp_rank)
            self.steps[name] = saved.step(name)
            group = saved.group(name, 0)
            index = piece.shard["group"]
            if index >= len(self.groups) or self.groups[index] != group:  # pipeline stages may differ in groups
                index = len(self.groups)
                self.groups.append(group)
            self.group_of[name] = index

    def _add_frozen_partitions(self, models: list[dict[str, Any]], tp_rank: int) -> None:
        for rank, model in enumerate(models):
            for name, shape in (model.get("frozen_param_shapes") or {}).items():
                (place,) = stage3_places({name: shape}, rank, len(models))
                self._add(Piece(place, {WEIGHT: model["frozen_param_fragments"][name]}), tp_rank)

    def _add_rest(self, module: dict[str, Any], tp_rank: int) -> None:
        """What no optimizer holds: buffers, frozen weights, and further names of tied ones."""
        tensors = {name: value for name, value in module.items() if isinstance(value, Tensor)}
        trained = {tensor.data_ptr(): name for name, tensor in tensors.items() if name in self.steps}
        for name, tensor in tensors.items():
            if name in self.steps or name in self.aliases:
                continue
            if name in self._buffer_names:
                self.buffers.setdefault(name, tensor)
            elif tensor.numel() and tensor.data_ptr() in trained:
                self.aliases[name] = trained[tensor.data_ptr()]
            else:
                self._add(_whole(name, tensor), tp_rank)

    def _read_pipeline_layers(self) -> None:
        for path in sorted(self.folder.iterdir()):
            if match := _LAYER_FILE.fullmatch(path.name):
                layer = {f"{int(match[1])}.{key}": value for key, value in files.load(path).items()}
                self._add_rest({self._layer_names.get(name, name): layer[name] for name in layer}, int(match[2] or 0))

    def names(self) -> list[str]:
        return list(self._pieces)

    def slices(self, name: str, keys: Iterable[str] = SLOTS) -> list[dict[str, Tensor]]:
        """For each tensor-parallel rank, those of `keys` that the parameter has, as they are stored."""
        return [self._joined(name, self._pieces[name][tp_rank], tuple(keys)) for tp_rank in range(self.tp_size)]

    def merged(self, name: str, slices: Mapping[str, list[Tensor]]) -> dict[str, Any]:
        """For each value, the content of its file in a resharded checkpoint, with the whole tensor under "param"."""
        if self.tp_size == 1:
            return {key: {"param": whole} for key, (whole,) in slices.items()}
        return self._merge(name, slices, self.tp_info)

    def _joined(self, name: str, by_start: dict[int, Piece], keys: tuple[str, ...]) -> dict[str, Tensor]:
        pieces = [by_start[start] for start in sorted(by_start)]
        if not pieces or sum(piece.place.size for piece in pieces) != math.prod(pieces[0].place.shape):
            raise CheckpointError(f"The files in {self.folder} do not add up to {name}. They mix different saves.")
        joined = {}
        for key in (key for key in keys if key in pieces[0].shard):
            parts = [piece.tensors(piece.place.start, piece.place.size)[key] for piece in pieces]
            joined[key] = torch.cat(parts).view(pieces[0].place.shape)
            for part in parts:
                _release_pages(part)
        return joined
