"""The content of an optimizer's file in format 6: torch's layout, with our δs. optim/torch_layout.py reads it back.

A sharded weight carries its δ in the model's file, as the fp32 that FSDP2 would have held.
"""

from collections.abc import Container, Mapping
from typing import Any

import torch
from torch import Tensor

from ds_collage._errors import warn
from ds_collage.optim import dtensors, hyperparameters, saved_state, torch_layout
from ds_collage.optim.algorithms import ADAMW
from ds_collage.optim.state import WeightState, repair_state
from ds_collage.optim.torch_layout import CODE_NAMES, DELTAS, NAME, STEP_COUNT, WEIGHT_DIGEST
from ds_collage.optim.updater import Group, Updater
from ds_collage.storage import codes, formats
from ds_collage.storage.modes import DELTA_OF, WEIGHT_DELTA

Names = Mapping[Tensor, str]


def _entry(optimizer: Any, group: Group, param: Tensor, is_sharded: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """Returns a parameter's entry, and what stands beside it. Only what has to be converted is copied."""
    updater, state = Updater(optimizer), optimizer.state.get(param)
    if state and not getattr(state, "is_valid", False):
        state = updater.ensure_state(param, group)
    elif not state and is_sharded and param.requires_grad:  # a sharded load fails on any key that is not saved
        repair_state(state := WeightState(), param, updater.state_dtypes(param, group))
    entry = dict(dict.items(state or {}))
    beside = {key: entry.pop(key) for key in DELTA_OF.values() if key in entry}
    if (delta := updater.delta(param)) is not None:
        beside[WEIGHT_DELTA] = delta
    if entry:
        entry[STEP_COUNT] = entry.pop("step", 0)  # torch's SGD and Muon count no steps
    if codes.is_coded(entry.get(codes.FIRST)):
        entry = {CODE_NAMES.get(key, key): entry[key] for key in entry} | {"step": torch_layout.IN_PLACE_OF_THE_STEP}
        if is_sharded and (second := entry[name := CODE_NAMES[codes.SECOND]]).dtype == torch.int16:
            entry[name] = dtensors.on_host_like(param, torch.bfloat16)
            dtensors.local(entry[name]).view(torch.int16).copy_(dtensors.local(second))
    elif entry and updater.algorithm(group) is ADAMW:
        entry["step"] = torch.tensor(float(entry.pop(STEP_COUNT)), dtype=torch.float32, device="cpu")
    if not is_sharded:
        return entry, beside
    for key in (key for key in entry if DELTA_OF.get(key) in beside):  # only the entries are gathered
        pair = {key: dtensors.flat(entry[key]), DELTA_OF[key]: dtensors.flat(beside[DELTA_OF[key]])}
        entry[key] = saved_state.on_host_in_fp32(param, pair, key)
    if entry and delta is not None and delta.is_floating_point():  # the sum does not tell which way a tie was split
        entry[WEIGHT_DELTA] = delta
    return entry, {}


def content(
    optimizer: Any, names: Names, is_sharded: bool, stock_defaults: Mapping[str, Any], added_keys: Container[str]
) -> Any:
    """Returns the state dict. Its groups have the keys of the optimizer that the job would have had."""

    def convert(_optimizer: Any, saved: dict[str, Any]) -> dict[str, Any]:
        state, groups, all_beside = dict[int, Any](), [], dict[int, Any]()
        for index, (group, param) in enumerate(Updater(optimizer).params()):
            entry, beside = _entry(optimizer, group, param, is_sharded)
            if WEIGHT_DELTA in beside:
                beside |= {NAME: names[param], WEIGHT_DIGEST: formats.digest(dtensors.flat(param))}
            state |= {index: entry} if entry else {}
            all_beside |= {index: beside} if beside else {}
        for group, saved_group in zip(optimizer.param_groups, saved["param_groups"], strict=True):
            keys = torch.optim.AdamW([torch.zeros(0)]).defaults if Updater(optimizer).algorithm(group) is ADAMW else {}
            keys = {**keys, **stock_defaults, **hyperparameters.without_unused_flags(saved_group)}
            groups.append({key: value for key, value in keys.items() if key not in added_keys})
        written_by = saved_state.WRITTEN_BY | {saved_state.FORMAT_KEY: saved_state.NEWEST_FORMAT}
        return {"state": state, "param_groups": groups, DELTAS: all_beside, **written_by}

    Updater(optimizer).write_back()
    with optimizer.register_state_dict_post_hook(convert, prepend=True):
        return torch.optim.Optimizer.state_dict(optimizer)


def room(optimizer: Any, names: Names, outline: dict[str, Any]) -> dict[str, Any]:
    """Returns a state dict of host memory for just what was saved. A sharded load reads into it, and would cast."""

    def like(saved: Any, param: Any = None) -> Any:
        if isinstance(saved, dict):
            return {key: like(value, param) for key, value in saved.items()}
        if not isinstance(saved, Tensor):
            return saved
        is_sharded = param is not None and saved.shape == param.shape
        return dtensors.on_host_like(param, saved.dtype) if is_sharded else torch.empty_like(saved, device="cpu")

    index_of, saved = (
        {param: index for index, (_, param) in enumerate(Updater(optimizer).params())},
        outline.get("state", {}),
    )
    state = {index_of[p]: like(saved.get(names[p], {}), p) for p in index_of if p.requires_grad}  # as torch loads
    groups = [
        like(outline["param_groups"].get(str(number), {})) | {"params": [index_of[p] for p in group["params"]]}
        for number, group in enumerate(optimizer.param_groups)
    ]
    return {"state": state, "param_groups": groups}


@torch.no_grad()
def fit_to_the_weights(optimizer: Any, saved: dict[str, Any], compares: bool) -> dict[str, Any]:
    """A load_state_dict hook for a checkpoint whose model has been loaded. The model's own file counts."""
    beside, params = dict(saved.get(DELTAS, {})), [param for _, param in Updater(optimizer).params()]
    indices = [index for group in saved["param_groups"] for index in group["params"]]
    for param, index in zip(params, indices if len(indices) == len(params) else (), strict=False):  # else it is refused
        weight, own = dtensors.flat(param), beside.get(index, {})
        high = torch.bfloat16 if weight.dtype == torch.float32 else weight.dtype
        if compares and WEIGHT_DELTA in own and formats.digest(weight.to(high)) != own[WEIGHT_DIGEST]:
            beside[index] = {key: value for key, value in own.items() if key != WEIGHT_DELTA}
            warn_of_changed_weights()
        delta, live = saved["state"].get(index, {}).get(WEIGHT_DELTA), Updater(optimizer).delta(param)
        if delta is not None and live is not None and delta.is_floating_point():
            _split_ties_as_saved(weight, dtensors.flat(live), dtensors.local_like(param, delta).reshape(-1))
    return saved | {DELTAS: beside}


def _split_ties_as_saved(weight: Tensor, live: Tensor, saved: Tensor) -> None:
    whole, saved = formats.join(weight, live), saved.to(weight.device)
    high = (whole - saved).to(weight.dtype)
    weight.copy_(high.where((formats.join(high, saved) == whole) & (live != 0), weight))


def warn_of_changed_weights() -> None:
    warn(
        "ds-collage: the model's file no longer has the weights that this checkpoint was saved with. The job goes on "
        "from the file's. Those that have changed have lost their δ."
    )
