"""Reads the files of the Trainer and of Accelerator.save_state, as a job without an engine has written them."""

import json
import re
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor

from ds_collage._errors import CheckpointError
from ds_collage.checkpoint import beside_stock, distributed, files, metadata, model_files, output, state_folders
from ds_collage.checkpoint.reader import Checkpoint
from ds_collage.optim import torch_layout
from ds_collage.storage import formats
from ds_collage.storage.modes import SLOTS, WEIGHT, WEIGHT_DELTA

_WHOLE_OPTIMIZER = re.compile(r"optimizer(_\d+)?\.(pt|bin)")


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    return {key: _mapped(each, change) for key, each in value.items()} if isinstance(value, dict) else change(value)


def outline_of_optimizer(directory: Path, index: int) -> dict[str, Any] | None:
    """Returns the keys of an optimizer that FSDP2 has saved, with a tensor on the meta device for each of its own."""
    if (sharded := directory / f"optimizer_{index}").is_dir():
        saved = distributed.contents(sharded)["optimizer"]
    elif (whole := directory / f"optimizer{f'_{index}' * bool(index)}.bin").is_file():
        saved = files.load(whole)[0]
        saved["param_groups"] = {str(number): group for number, group in enumerate(saved["param_groups"])}
    else:
        return None

    def outline(value: Any) -> Any:
        if isinstance(dtype := getattr(value, "dtype", None), torch.dtype):
            return torch.empty(value.shape, dtype=dtype, device="meta")
        return None if isinstance(value, distributed.SavedValue) else value

    return _mapped(dict(saved), outline)


def _weights_in(path: Path) -> dict[str, Any]:
    if path.is_dir():
        return distributed.contents(path)["model"]
    if path.suffix == ".json":
        shards = sorted(set(json.loads(path.read_bytes())["weight_map"].values()))
        return {name: each for shard in shards for name, each in _weights_in(path.parent / Path(shard).name).items()}
    try:
        return load_file(path) if path.suffix == ".safetensors" else files.load(path)[0]
    except SafetensorError as error:
        raise CheckpointError(f"{path} is truncated or damaged: {error}. {files.RESTORE_IT}") from error


def _model_path(directory: Path, described: dict[str, Any]) -> Path:
    number = f"_{described.get('index', 0)}"
    suffix, adapter = number * (number != "_0"), "adapter_model.safetensors"
    found = f"model{suffix}.safetensors", "model.safetensors.index.json", f"pytorch_model{suffix}.bin", adapter
    named_adapter = f"{described.get('adapter_name')}/{adapter}"
    for name in (*found, named_adapter, f"pytorch_model_fsdp{suffix}.bin", f"pytorch_model_fsdp{number}"):
        if (directory / name).exists():
            return directory / name
    raise CheckpointError(f"{directory} has no model's file of the Trainer or of Accelerate, such as {found[0]}.")


def has_fp32_weights(directory: Path) -> bool:
    """Whether the Trainer's file of the model is mostly in fp32."""
    saved = (each for path in directory.glob("model*.safetensors") for each in _weights_in(path).values())
    return sum(each.numel() * (1 if each.dtype == torch.float32 else -1) for each in saved) > 0


class StockCheckpoint(Checkpoint):
    """The weights in the model's own file, each with the δ that an optimizer's file holds for those very bits."""

    def __init__(self, directory: Path, described: dict[str, Any]) -> None:
        self.folder = self.around = directory
        self.common, self.tp_size, self.loss_scale = {metadata.MODEL_KEY: described}, 1, None
        self.aliases, trained = described.get("aliases", {}), described.get("trained", [])
        saved = self._under_the_models_names(_weights_in(_model_path(directory, described)), described)
        if set(trained) - saved.keys() and (directory / "config.json").is_file() and "adapter_name" not in described:
            saved = self._as_transformers_loads(described) or saved
        self.buffers = {name: self._read(saved.pop(name)) for name in described.get("buffers", ()) if name in saved}
        self._weights, self.steps = saved, {name: 1 for name in trained if name in saved}
        self._deltas: dict[tuple[str, int], Tensor] = {}
        for path in (path for path in directory.iterdir() if _WHOLE_OPTIMIZER.fullmatch(path.name)):
            for each in files.load(path)[0].get(torch_layout.DELTAS, {}).values():
                if WEIGHT_DELTA in each:
                    self._deltas[each[torch_layout.NAME], each[torch_layout.WEIGHT_DIGEST]] = each[WEIGHT_DELTA]

    def _under_the_models_names(self, saved: dict[str, Any], described: dict[str, Any]) -> dict[str, Any]:
        """PEFT leaves the adapter's name out, and of a tied weight's names any one may have been kept."""
        adapter, renamed = described.get("adapter_name"), dict(self.aliases)
        for name in described.get("trained", ()) if adapter else ():
            short = re.sub(rf"(\.modules_to_save)?\.{re.escape(str(adapter))}(?=\.|$)", "", name)
            for form in (short, short.removesuffix(".weight")):
                renamed |= {form: name, f"base_model.model.{form}": name}
            renamed |= {"prompt_embeddings": name} if short == "prompt_encoder.embedding.weight" else {}
        plain = {name.replace("_orig_mod.", ""): each for name, each in saved.items() if getattr(each, "dtype", None)}
        return {renamed.get(name, name): each for name, each in plain.items()}

    def _as_transformers_loads(self, described: dict[str, Any]) -> dict[str, Any] | None:
        """transformers saves some models, such as mixtures of experts, under other names and shapes than it trains."""
        config = model_files.read_config(str(self.folder))
        for kind in model_files.classes(config, described):
            model = kind.from_pretrained(self.folder, **{model_files.dtype_key(config): "auto"})
            return self._under_the_models_names(model.state_dict(), described)
        return None

    @staticmethod
    def _read(saved: Any) -> Tensor:
        return saved.read() if isinstance(saved, distributed.SavedValue) else saved.contiguous()

    def names(self) -> list[str]:
        return list(self._weights)

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self._weights[name].shape)

    def dtype(self, name: str) -> torch.dtype:
        return self._weights[name].dtype

    def slices(self, name: str, keys: Iterable[str] = SLOTS) -> list[dict[str, Tensor]]:
        weight = self._read(self._weights[name]).clone()
        delta = self._deltas.get((name, formats.digest(weight.view(-1)))) if weight.itemsize == 2 else None
        return [{WEIGHT: weight} | ({} if delta is None else {WEIGHT_DELTA: delta})]


def _checked(directory: Path) -> beside_stock.SaveRecord | None:
    beside_stock.finish_staged(directory)
    if record := beside_stock.any_record(directory):
        for rank in range(record.ranks):
            beside_stock.check(directory, rank, (record.save, record.ranks), of_model=True, of_optimizers=True)
    return record


def open_if_stock(directory: Path) -> StockCheckpoint | None:
    """Opens a checkpoint whose weights are in the stock files: a new one, or an old one whose model has changed."""
    if record := _checked(directory):
        return StockCheckpoint(directory, record.model)
    if not (folder := state_folders.find(directory)):
        return None
    digests = state_folders.digests(folder)
    editable = (name for name in digests if not beside_stock.must_be_as_saved(name) and (directory / name).exists())
    if not any(beside_stock.changed(directory, {name: digests[name] for name in editable})):
        return None
    old = Checkpoint(folder, with_moments=False)
    new = StockCheckpoint(directory, {**metadata.saved_description(old.common), "trained": list(old.steps)})
    pairs = ([each.weight(name, new.dtype(name)) for each in (old, new)] for name in new.steps)
    return None if new.steps and all(torch.equal(*pair) for pair in pairs) else new  # it may be a mere rewrite


def for_stock(source: Path, target: Path, overwrite: bool) -> bool:
    """Copies a checkpoint, with moments that torch's optimizers can read. Returns False if it is of another kind."""
    if not _checked(source):
        return False
    with output.new_folder(target, overwrite, source) as partial:
        for path in list(source.iterdir()):
            if _WHOLE_OPTIMIZER.fullmatch(path.name):
                torch.save(_decoded(files.load(path)[0]), partial / path.name)
            elif re.fullmatch(r"optimizer_\d+", path.name):
                saved = _decoded(_mapped(distributed.contents(path)["optimizer"], distributed.SavedValue.read))
                torch.distributed.checkpoint.save({"optimizer": saved}, checkpoint_id=partial / path.name, no_dist=True)
            elif path.is_dir() and not path.name.startswith(".") and path.resolve() != target.resolve():
                shutil.copytree(path, partial / path.name)
            elif path.is_file() and not path.match(beside_stock.RECORDS):
                shutil.copyfile(path, partial / path.name)
    return True


def _decoded(saved: dict[str, Any]) -> dict[str, Any]:
    state = {index: torch_layout.decoded(entry) for index, entry in saved.get("state", {}).items()}
    groups = saved["param_groups"]  # a distributed checkpoint has no lists, and no marks
    groups = [*map(torch_layout.unmarked, groups)] if isinstance(groups, list) else groups
    return {**saved, "state": state, "param_groups": groups}
