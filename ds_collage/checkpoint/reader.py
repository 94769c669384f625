"""Puts whole parameters together from the files of all ranks, one parameter at a time."""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ds_collage._errors import CheckpointError
from ds_collage.checkpoint import (
    beside_stock,
    checksums,
    experts,
    files,
    metadata,
    names,
    saved_ranks,
    state_folders,
    verify,
)
from ds_collage.checkpoint.folder import Folder
from ds_collage.checkpoint.saved_shards import SavedParameters, Wanted
from ds_collage.checkpoint.universal import merge_tensor_parallel
from ds_collage.storage.modes import SLOTS, WEIGHT, WEIGHT_DELTA, value_of

_MODEL_FILE = re.compile(r"(?:zero_pp_rank_(\d+)_)?mp_rank_(\d+)_model_states\.pt")
_LAYER_FILE = re.compile(r"layer_(\d+)(?:-model_(\d+))?-model_states\.pt")


def locate(path: Path) -> Path:
    """Returns the folder of one checkpoint, given that folder, the one with `latest` in it, or the Trainer's."""
    if not path.is_dir():
        raise CheckpointError(f"{path} is not a folder. Pass the one that save_checkpoint wrote to.")
    trainer_checkpoints = [entry for entry in path.glob("checkpoint-*") if entry.name.partition("-")[2].isdecimal()]
    if trainer_checkpoints and not files.latest_tag(path):
        last = max(trainer_checkpoints, key=lambda entry: int(entry.name.partition("-")[2]))
        raise CheckpointError(f"{path} is a Trainer's output_dir. Pass one checkpoint in it, such as {last}.")
    if beside_stock.recorded_ranks(path):
        raise CheckpointError(f"{path} was saved without an engine. For its weights, run: ds-collage export {path} OUT")
    if own := state_folders.find(path):
        return own
    folder = files.latest(path) or path
    ours = (folder / files.MANIFEST).exists()
    if not ours and not any(_MODEL_FILE.fullmatch(entry.name) for entry in folder.iterdir()):
        raise CheckpointError(
            f"{folder} has no model_states.pt file and no `latest`. Pass a checkpoint of DeepSpeed, or one that a "
            "job with DS_COLLAGE saved with its optimizer."
        )
    return folder


def find(path: Path) -> Path:
    """Like `locate`, and checks that no file is missing."""
    verify.check_listing(folder := locate(path))
    return folder


def check_harmless(path: Path) -> None:
    """Raises unless every file that a load may open does so without running code."""
    for file in sorted([*path.glob("*_states.pt"), *path.glob("zero/**/*.pt")]):
        Folder(path).open(file)


def _tensor_parallel_size(folder: Path, common: dict[str, Any]) -> int:
    """Returns the degree. Older versions do not record it, and count a pipeline's stages into mp_world_size."""
    layers = [match for entry in folder.iterdir() if (match := _LAYER_FILE.fullmatch(entry.name))]
    from_files = 1 + max(int(match[2] or 0) for match in layers) if layers else common["mp_world_size"]
    return common.get("checkpoint_parallel_dimensions", {}).get("tp_degree", from_files)


class Checkpoint:
    """A checkpoint as DeepSpeed saved it, with ds-collage or a stock optimizer. All of it is verified first."""

    def __init__(self, folder: Path, with_moments: bool = True, trusted: bool = False) -> None:
        for path in verify.saved_files(folder):
            if path.name != files.SCRIPT:
                checksums.check(folder, path)
        self.folder, self._files = folder, Folder(folder, trusted)
        self.around = folder.resolve().parent  # where the model's config may be
        self.common: dict[str, Any] = self._files.open(saved_ranks.model_file(folder, 0))
        if not experts.are_movable(self.common):
            raise CheckpointError(
                f"{folder} has experts under tensor or pipeline parallelism, or both AutoEP's and DeepSpeed's MoE "
                "layers, which cannot be put together. It can be resumed in the same layout."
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
        self._slices = [SavedParameters(folder, self._files) for _ in range(self.tp_size)]
        for model_rank in range(self.common["mp_world_size"]):
            self._read_model_rank(model_rank, with_moments)
        self._read_pipeline_layers()
        if self.tp_size > 1 and not self.tp_info:
            raise CheckpointError(
                f"{folder} is tensor-parallel but does not say how its parameters are split. AutoTP records that; "
                "other frameworks must pass DeepSpeed's universal_checkpoint_info in client_state."
            )

    def _read_model_rank(self, model_rank: int, with_moments: bool) -> None:
        path, tp_rank = saved_ranks.model_file(self.folder, model_rank), model_rank % self.tp_size
        ranks = saved_ranks.SavedRanks(self._files, path, model_rank, with_moments)
        model, described = ranks.model, metadata.saved_description(ranks.model)
        self.tp_info = self.tp_info or model.get("universal_checkpoint_info") or {}
        self._buffer_names |= {*model.get("buffer_names", ()), *described.get("buffers", ())}
        self._layer_names |= model.get(files.LAYER_NAMES_KEY, {})
        aliases = {**(model.get("shared_params") or {}), **described.get("aliases", {})}
        self.aliases |= {alias: name for alias, name in aliases.items() if not experts.is_expert(alias)}
        for rank in ranks.holders():
            ranks.add_trained(rank)
        self._add_trained(ranks.trained, tp_rank)
        module = model.get("module") or {}
        if ranks.stage3:
            for rank in range(ranks.size):
                ranks.add_frozen(rank)
            self._slices[tp_rank].include(ranks.untrained)
            self.buffers |= {name: tensor for name, tensor in module.items() if name in self._buffer_names}
        else:
            self._add_rest(module, tp_rank)
            self._add_frozen_experts(ranks)

    def _add_frozen_experts(self, ranks: saved_ranks.SavedRanks) -> None:
        if ranks.experts.stacked:
            for piece in ranks.experts.stacked_weights():
                if piece.place.name not in self.steps:
                    self._slices[0].add(piece)
            return
        for layer, count in enumerate(ranks.model.get("num_experts") or ()):
            for expert in range(count):
                self._add_rest(self._files.open(names.expert_file(self.folder, 0, layer, expert)), 0)

    def _add_trained(self, saved: SavedParameters, tp_rank: int) -> None:
        self.loss_scale = saved.loss_scale
        self._slices[tp_rank].include(saved)
        for name in saved:
            self.steps[name], group, index = saved.step(name), saved.group(name, 0), saved.group_index(name)
            if index >= len(self.groups) or self.groups[index] != group:  # pipeline stages may differ in groups
                index = len(self.groups)
                self.groups.append(group)
            self.group_of[name] = index

    def _add_rest(self, module: dict[str, Any], tp_rank: int) -> None:
        """Adds what no optimizer holds: buffers, frozen weights, and further names of tied ones."""
        tensors = {name: value for name, value in module.items() if isinstance(value, Tensor)}
        trained = {tensor.data_ptr(): name for name, tensor in tensors.items() if name in self.steps}
        for name, tensor in tensors.items():
            if name in self.steps or name in self.aliases:
                continue
            if experts.as_first(name) in self._buffer_names:
                self.buffers.setdefault(name, tensor)
            elif tensor.numel() and tensor.data_ptr() in trained:
                self.aliases[name] = trained[tensor.data_ptr()]
            else:
                self._slices[tp_rank].add_whole(name, tensor)

    def _read_pipeline_layers(self) -> None:
        for path in sorted(self.folder.iterdir()):
            if match := _LAYER_FILE.fullmatch(path.name):
                layer = {f"{int(match[1])}.{key}": value for key, value in self._files.open(path).items()}
                self._add_rest({self._layer_names.get(name, name): layer[name] for name in layer}, int(match[2] or 0))

    def names(self) -> list[str]:
        return list(self._slices[0])

    def every_name(self) -> dict[str, str]:
        """Maps each name that the model has for a parameter to the one that it is saved under."""
        own = {name: name for name in self.names()}
        return own | {alias: name for alias, name in self.aliases.items() if name in own and alias not in own}

    def shape(self, name: str) -> tuple[int, ...]:
        return self._slices[0].shape(name) if self.tp_size == 1 else tuple(self.weight(name).shape)

    def dtype(self, name: str) -> torch.dtype:
        return self._slices[0].dtype(name)

    def weight(self, name: str, dtype: torch.dtype = torch.float32) -> Tensor:
        """Returns a whole weight plus its δ."""
        parts = [
            # The model computed with the upper half. At a tie, rounding the sum could give its neighbour.
            part[WEIGHT]
            if part[WEIGHT].dtype == dtype or not part[WEIGHT].is_floating_point()
            else value_of(part, WEIGHT).to(dtype)
            for part in self.slices(name, (WEIGHT, WEIGHT_DELTA))
        ]
        return self.merged(name, {WEIGHT: parts})[WEIGHT]["param"].contiguous()

    def slices(self, name: str, keys: Iterable[str] = SLOTS) -> list[dict[str, Tensor]]:
        """Returns, for each tensor-parallel rank, those of `keys` that the parameter has, as they are stored."""
        return [self._joined(saved, name, tuple(keys)) for saved in self._slices]

    def merged(self, name: str, slices: Mapping[str, list[Tensor]]) -> dict[str, Any]:
        """Returns, for each key, the content of its file in a resharded checkpoint. "param" is the whole tensor."""
        if self.tp_size == 1:
            return {key: {"param": whole} for key, (whole,) in slices.items()}
        return merge_tensor_parallel(name, slices, self.tp_info)

    def _joined(self, saved: SavedParameters, name: str, keys: tuple[str, ...]) -> dict[str, Tensor]:
        if name not in saved or not saved.covers(name, 0, size := math.prod(saved.shape(name))):
            raise CheckpointError(f"The files in {self.folder} do not add up to {name}. They mix different saves.")
        joined: dict[str, Tensor] = {}
        for elements, tensors in saved.parts([Wanted(name, 0, size)]):
            for key in (key for key in keys if key in tensors):
                if key not in joined:
                    joined[key] = tensors[key].new_empty(saved.shape(name))
                joined[key].view(-1)[elements] = tensors[key]
        return joined or {WEIGHT: torch.empty(saved.shape(name), dtype=saved.dtype(name), device="cpu")}
