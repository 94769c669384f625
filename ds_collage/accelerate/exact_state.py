"""Writes and reads one optimizer's weights, δ and moments as they are stored, in an engine's format."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor

from ds_collage._atomic import sync
from ds_collage._errors import CheckpointError
from ds_collage.accelerate import weights
from ds_collage.accelerate.prepared import PreparedOptimizer
from ds_collage.checkpoint import beside_stock, checksums, commit, files, metadata, names, verify
from ds_collage.checkpoint.folder import Folder
from ds_collage.checkpoint.output import cannot_write
from ds_collage.checkpoint.saved_ranks import SavedRanks
from ds_collage.checkpoint.saved_shards import ANOTHER_MODEL, Wanted
from ds_collage.optim import dtensors, hyperparameters, saved_state
from ds_collage.optim.updater import Updater
from ds_collage.storage.modes import SLOTS, WEIGHT, WEIGHT_DELTA, window
from ds_collage.zero.checkpointing.ranks import gather_from_ranks, raise_on_all_ranks


def _tensors_by_name(prepared: PreparedOptimizer) -> dict[str, Tensor]:
    """Returns the models' tensors under all their names, and by its index each parameter that is in no model."""
    named: dict[str, Tensor] = {}
    for index, model in enumerate(prepared.models):
        prefix = f"model_{index}." if index else ""
        named |= {prefix + name: tensor for name, tensor in weights.named_tensors(model).items()}
    known = set(named.values())
    return named | {f"parameter_{i}": param for i, (_, param) in enumerate(prepared.params()) if param not in known}


def _first_names(named: dict[str, Tensor]) -> dict[Tensor, str]:
    return {tensor: name for name, tensor in reversed(named.items())}


def _own_part(name: str, param: Tensor) -> Wanted:
    return Wanted(name, dtensors.flat_offset(param), dtensors.local(param).numel())


def _is_first_replica(param: Any) -> bool:
    if not isinstance(param, DTensor):
        return not torch.distributed.is_initialized() or torch.distributed.get_rank() == 0
    places = enumerate(param.placements)
    return all(param.device_mesh.get_local_rank(dimension) == 0 for dimension, at in places if at.is_replicate())


def _shards(prepared: PreparedOptimizer, name_of: dict[Tensor, str], is_sharded: bool) -> list[dict[str, Any]]:
    """Returns a shard for each trained parameter. Under FSDP2 it is empty if another rank saves the same part."""
    optimizer, updater, shards = prepared.optimizer, Updater(prepared.optimizer), []
    for index, group in enumerate(optimizer.param_groups):
        for param in group["params"]:
            state = updater.ensure_state(param, group) if optimizer.state.get(param) else {}
            if not state and not param.requires_grad:
                continue
            held = {**state, WEIGHT: param, WEIGHT_DELTA: updater.delta(param)}
            name, start, size, *_ = _own_part(name_of[param], param)
            size = size if not is_sharded or _is_first_replica(param) else 0
            flat = {key: dtensors.local(held[key]).detach().reshape(-1) for key in SLOTS if held.get(key) is not None}
            shard = {key: files.without_base_storage(tensor[:size]) for key, tensor in flat.items()}
            place = name, tuple(param.shape), start, 0, size
            shards.append(shard | {"step": int(state.get("step", 0)), "group": index, "places": [place]})
    return shards


def _model_file(prepared: PreparedOptimizer, named: dict[str, Tensor], writes: bool) -> dict[str, Any]:
    """Returns what export needs beside the trained weights. Under FSDP2 all ranks gather the frozen ones."""
    name_of, optimizer = _first_names(named), prepared.optimizer
    trained = {param for _, param in prepared.params() if param.requires_grad or optimizer.state.get(param)}
    described = metadata.describe_model(prepared.models[0], {}, {}) if prepared.models else {}
    described["aliases"] = {name: name_of[tensor] for name, tensor in named.items() if name_of[tensor] != name}
    described["buffers"] = [name for name, tensor in named.items() if not isinstance(tensor, torch.nn.Parameter)]
    module = {}
    for tensor, name in reversed(name_of.items()):
        is_base_of_adapter = "adapter_config" in described and isinstance(tensor, torch.nn.Parameter)
        if tensor not in trained and not is_base_of_adapter:
            whole: Any = tensor.detach()
            if isinstance(tensor, DTensor):
                whole = whole.to(tensor.device_mesh.device_type).full_tensor().cpu()
            if writes:
                module[name] = whole
    counts = {"mp_world_size": 1, "skipped_steps": optimizer.skipped_steps}
    return {"module": module, "optimizer": None, metadata.MODEL_KEY: described, **counts}


def begin_save(folder: Path) -> None:
    """Marks the checkpoint as unfinished, before any of its files is written or overwritten."""
    folder.mkdir(parents=True, exist_ok=True)
    checksums.remove(folder)
    for path in folder.glob("*_states.pt"):
        path.unlink()


@torch.no_grad()
def save(prepared: PreparedOptimizer, folder: Path, writes: bool) -> None:
    """Fills the folder, once the stock files are written. Call on all ranks; one on each disk `writes`."""
    accelerator, updater = prepared.gradients.accelerator, Updater(prepared.optimizer)
    named, save_id = _tensors_by_name(prepared), gather_from_ranks(commit.new_save_id())[0]
    is_sharded = any(isinstance(param, DTensor) for _, param in prepared.params())
    rank, size = (accelerator.process_index, accelerator.num_processes) if is_sharded else (0, 1)
    model = _model_file(prepared, named, writes) | {"dp_world_size": size}
    groups = [saved_state.named_group(updater.algorithm(each), each) for each in prepared.optimizer.param_groups]

    def write(path: Path, content: Any) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            path.write_text(content) if isinstance(content, str) else torch.save(content, path)
            checksums.seal(folder, path, save_id)
        except (OSError, RuntimeError, MemoryError) as error:
            raise cannot_write(path, error, folder, changed_nothing=False) from error

    with raise_on_all_ranks():
        if writes:
            write(names.model_file(folder, 0), model)
        if writes or is_sharded:
            state = {**saved_state.WRITTEN_BY, "param_groups": groups}
            state["shards"] = _shards(prepared, _first_names(named), is_sharded)
            write(names.shard_file(folder, 0, rank), {"optimizer_state_dict": state})
        present = beside_stock.stock_files(folder.parent)
        own = [name for name in present if _checks(name, accelerator, writes)]
        digests = {name: beside_stock.digest(folder.parent / name) for name in own}
    of_others = {name: digest for each in gather_from_ranks(digests) for name, digest in each.items()}
    with raise_on_all_ranks():
        if writes:
            found = {name: digest for name, digest in (of_others | digests).items() if name in present}
            write(folder / beside_stock.DIGESTS, json.dumps(found, indent=0))
            # Last, since it is what marks the save as finished.
            checksums.seal(folder, files.write_manifest(folder, checksums.covered(folder)), save_id)
            sync(folder)


def _checks(name: str, accelerator: Any, writes: bool) -> bool:
    """Whether this rank computes a stock file's digest. The files of a sharded state dict are spread over all."""
    writer = beside_stock.writer_of(name)
    return writes if writer is None else writer % accelerator.num_processes == accelerator.process_index


class SavedExactState:
    """This rank's part of a saved folder. All of it is verified on opening, which changes nothing."""

    def __init__(self, prepared: PreparedOptimizer, folder: Path) -> None:
        self._prepared, accelerator = prepared, prepared.gradients.accelerator
        verify.check_listing(folder)
        # Frameworks rewrite the model's files after a save, so only the optimizer's tell whether this is up to date.
        of_optimizers = [name for name in beside_stock.digests(folder) if name.startswith("optimizer")]
        own = [name for name in of_optimizers if _checks(name, accelerator, accelerator.is_main_process)]
        for fault in beside_stock.faults(folder, own):
            raise fault
        name_of = _first_names(_tensors_by_name(prepared))
        self._parts = {param: _own_part(name_of[param], param) for _, param in prepared.params()}
        ranks = SavedRanks(Folder(folder), names.model_file(folder, 0), 0, with_moments=True)
        ranks.find_trained(self._parts.values(), (accelerator.process_index + 0.5) / accelerator.num_processes)
        self._saved, self._skipped_steps = ranks.trained, ranks.model["skipped_steps"]
        self._parts = {param: part for param, part in self._parts.items() if part.name in self._saved}
        if unknown := self._saved.names() - {part.name for part in self._parts.values()}:
            raise CheckpointError(f"{folder} has state for {min(unknown)}, which this job lacks. {ANOTHER_MODEL}")
        for group, param in prepared.params():
            if part := self._parts.get(param):
                self._saved.check(part.name, param.shape, part.start, part.size)
                algorithm, saved = Updater(prepared.optimizer).algorithm(group), self._saved.group(part.name, 0)
                saved_state.check_algorithm(algorithm, saved, f"The state in {folder}")
                hyperparameters.checked(algorithm, group | saved_state.saved_hyperparameters(saved))
        self._saved.verify(self._parts.values(), SLOTS)

    @torch.no_grad()
    def restore(self) -> None:
        """Fills the weights and the state in small pieces, so that a resume needs no more memory than training."""
        optimizer, updater, rounded = self._prepared.optimizer, Updater(self._prepared.optimizer), set[str]()
        for group, param in self._prepared.params():
            if not (part := self._parts.get(param)):
                continue
            group.update(saved_state.saved_hyperparameters(self._saved.group(part.name, 0)))
            state: dict[str, Any] = {}
            if steps := self._saved.step(part.name):
                state = updater.ensure_state(param, group)
                state["step"] = steps
            else:
                for key in [*SLOTS, "step"]:
                    optimizer.state.get(param, {}).pop(key, None)
            with updater.writing(param, group) as stored:
                stored = stored | {key: dtensors.local(state[key]) for key in SLOTS if key in state}
                for elements, saved in self._saved.parts([part]):
                    rounded |= saved_state.restore(window(stored, elements), saved)
        optimizer.skipped_steps = self._skipped_steps
        saved_state.warn_of_rounding(rounded)
