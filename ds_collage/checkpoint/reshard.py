"""Writes a checkpoint in DeepSpeed's universal format, which loads on any number of ranks and at any stage."""

import os
import shutil
from pathlib import Path
from typing import Any

import deepspeed
import torch
from torch import Tensor

from ds_collage._errors import CheckpointError
from ds_collage.checkpoint import checksums, files, metadata, names, output, reader
from ds_collage.checkpoint.experts import autoep_layers
from ds_collage.checkpoint.model_files import MODEL_FOLDER
from ds_collage.compat import versions
from ds_collage.optim import saved_state
from ds_collage.storage import formats
from ds_collage.storage.modes import DELTA_OF, VALUES, delta_of, is_code, value_of

# These describe the old partitioning, or hold tensors that now lie under zero/.
_DROPPED = ("optimizer", "param_shapes", "frozen_param_shapes", "frozen_param_fragments")


def _write_values(checkpoint: reader.Checkpoint, name: str, slices: dict[str, list[Tensor]], folder: Path) -> None:
    folder.mkdir(parents=True)
    is_stacked = any(name.startswith(f"{layer['expert_key_prefix']}.") for layer in autoep_layers(checkpoint.common))
    for key, content in checkpoint.merged(name, slices).items():
        if is_stacked:  # so that stock DeepSpeed gives each rank its own experts
            content |= {"is_expert_param": True, "ep_num_experts": len(content["param"])}
        torch.save(content, folder / f"{names.FILE_OF[key]}.pt")


def _without_stale_deltas(stored: dict[str, Tensor]) -> dict[str, Tensor]:
    pairs = {key: delta for key, delta in DELTA_OF.items() if delta in stored}
    return stored | {delta: formats.without_stale(stored[key], stored[delta]) for key, delta in pairs.items()}


def _whole_value(stored: dict[str, Tensor], key: str) -> Tensor:
    return value_of(stored, key) if is_code(stored, key) else formats.join(stored[key], delta_of(stored, key))


def _write_parameter(checkpoint: reader.Checkpoint, name: str, zero: Path) -> None:
    if Path(name).name != name or name == "..":
        raise CheckpointError(f"{checkpoint.folder} has a parameter named {name!r}, which cannot name a folder.")
    stored = checkpoint.slices(name)
    if name not in checkpoint.group_of or checkpoint.groups[checkpoint.group_of[name]].get("mode") != "kahan":
        stored = [_without_stale_deltas(part) for part in stored]
    values = {key: [_whole_value(part, key) for part in stored] for key in VALUES if key in stored[0]}
    _write_values(checkpoint, name, values, zero / name)
    # An fp32 value has only one split in `exact`, so that δ need not be kept.
    paired = {
        key: delta for key, delta in DELTA_OF.items() if delta in stored[0] and stored[0][delta].is_floating_point()
    }
    if deltas := {key: [part[delta] for part in stored] for key, delta in paired.items()}:
        _write_values(checkpoint, name, deltas, zero / name / names.DELTA_FOLDER)
    if name in checkpoint.steps:
        # torch's AdamW needs a tensor, and DeepSpeed's own Adams need a whole number.
        torch.save(torch.tensor(checkpoint.steps[name], dtype=torch.int64), zero / name / "step.pt")


def _common_optimizer_state(checkpoint: reader.Checkpoint) -> dict[str, Any]:
    groups = [saved_state.saved_hyperparameters(group) for group in checkpoint.groups]
    common = {
        **saved_state.WRITTEN_BY,
        names.GROUP_OF_KEY: checkpoint.group_of,
        metadata.LOSS_SCALE_KEY: checkpoint.loss_scale,
        "ds_version": checkpoint.common.get("ds_version", deepspeed.__version__),
        "param_groups": groups,
    }
    if not versions.ONE_UNIVERSAL_LAYOUT:
        # Stock stage 3 gives every group the first one's settings, so it is shown only those that all share.
        shared = {key: value for key, value in groups[0].items() if all(group.get(key) == value for group in groups)}
        step = max(checkpoint.steps.values())
        common["optimizer_state_dict"] = {"state": {0: {"step": step}}, "param_groups": [{**shared, "params": []}]}
    return common


def _write_model_files(checkpoint: reader.Checkpoint, folder: Path) -> None:
    """Writes the model's file under each name that a stage of the installed DeepSpeed looks for."""
    module = {name: buffer.clone() for name, buffer in checkpoint.buffers.items()}
    first = names.model_file(folder, 0)
    torch.save({**checkpoint.common, **dict.fromkeys(_DROPPED), "module": module, "mp_world_size": 1}, first)
    if not versions.ONE_UNIVERSAL_LAYOUT:
        shutil.copyfile(first, names.model_file(folder, 0, stage3_rank=0))


def reshard(source: Path, target: Path, overwrite: bool) -> str:
    """Converts the checkpoint, and returns its tag."""
    folder = reader.find(source)
    if files.is_universal(folder):
        raise CheckpointError(f"{folder} is resharded already: it loads on any number of ranks as it is.")
    checkpoint = reader.Checkpoint(folder)
    tag = os.path.basename(folder.resolve()).lstrip(".")
    with output.new_folder(target, overwrite, folder) as partial:
        for name in checkpoint.names():
            _write_parameter(checkpoint, name, partial / tag / "zero")
        torch.save(_common_optimizer_state(checkpoint), partial / tag / "zero" / "optimizer_state.pt")
        _write_model_files(checkpoint, partial / tag)
        written = list((partial / tag).rglob("*.pt"))
        for path in [files.write_manifest(partial / tag, written), *written]:
            checksums.write(partial / tag, path)
        (partial / "latest_universal").write_text(tag)
        if (folder.parent / MODEL_FOLDER / "config.json").is_file():
            shutil.copytree(folder.parent / MODEL_FOLDER, partial / MODEL_FOLDER)
    return tag
