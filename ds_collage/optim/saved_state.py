"""Saved optimizer state: its format version, and conversion between the modes and stock AdamW."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch

from ds_collage.optim import hyperparameters
from ds_collage.optim.modes import DELTA_OF, VALUES, assign, chunks, value_of, window

FORMAT_KEY = "collage_format"
FORMAT_VERSION = 1


class CheckpointError(ValueError):
    """A checkpoint cannot be read, written or used here. The message gives the cause and the remedy."""


def check_format(saved: Mapping[str, Any], source: object) -> None:
    version = saved.get(FORMAT_KEY, FORMAT_VERSION)
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
        raise CheckpointError(
            f"{source} has format version {version!r}, and this ds-collage reads versions up to {FORMAT_VERSION}. "
            "It comes from a newer release: upgrade ds-collage."
        )


def check_state(saved: Mapping[str, Any], size: int, source: object) -> None:
    """Empty state is fine: it belongs to a parameter that has never had a gradient."""
    if not saved:
        return
    if "exp_avg" not in saved or "exp_avg_sq" not in saved or "max_exp_avg_sq" in saved:
        raise CheckpointError(f"{source} holds the state {sorted(saved)}, which is not AdamW's. Load the weights only.")
    for key in (*VALUES, *DELTA_OF.values()):
        if key in saved and saved[key].numel() != size:
            raise CheckpointError(
                f"{source} holds {key} with {saved[key].numel()} elements where {size} are needed. "
                "It belongs to another model."
            )


def saved_hyperparameters(saved_group: Mapping[str, Any]) -> dict[str, Any]:
    """What a group takes over from a checkpoint. Mode and arithmetic stay as the running job chose them."""
    hyperparameters.check_extra_keys(saved_group)
    dropped = {"params", "step", "mode", "arithmetic", *hyperparameters.FIXED_SWITCHES}
    return {key: value for key, value in saved_group.items() if key not in dropped}


@torch.no_grad()
def restore(target: Mapping[str, Any], saved: Mapping[str, Any]) -> set[str]:
    """Copy each value that both hold, bit for bit where the formats agree. Returns those that lost precision."""
    rounded = set()
    for key in VALUES:
        if key not in target or key not in saved:
            continue
        delta = DELTA_OF.get(key, "")
        same_format = saved[key].dtype == target[key].dtype and (delta in saved) == (delta in target)
        source = {name: saved[name].contiguous() for name in (key, delta) if name in saved}
        for part in chunks(saved[key].numel()):
            old, new = window(source, part), window(target, part)
            if same_format:
                for name in old:
                    new[name].copy_(old[name])
                continue
            value = value_of(old, key).to(new[key].device)
            assign(new, key, value)
            if key not in rounded and not torch.equal(value_of(new, key), value):
                rounded.add(key)
    return rounded


def announce(rounded: set[str]) -> None:
    if rounded:
        warnings.warn(
            f"ds-collage converted a checkpoint of another mode or optimizer, which lost precision in: "
            f"{', '.join(sorted(rounded))}. A bf16 number keeps 8 significant bits, and about 17 with its δ.",
            stacklevel=3,
        )
