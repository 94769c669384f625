"""Our state in the layout of torch's optimizers. They can read plain moments, and must fail on a compact mode's codes.

torch casts every tensor of an entry to its parameter's dtype and keeps it, so the δs stand apart from the entries.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ds_collage.storage import codes
from ds_collage.storage.modes import DELTA_OF, value_of

DELTAS = "collage_deltas"  # beside "state": by a parameter's index, its δs, its name and the digest of its weight
NAME, WEIGHT_DIGEST = "name", "weight_digest"
CODE_NAMES = {codes.FIRST: "exp_avg_code", codes.SECOND: "exp_avg_sq_code"}
STEP_COUNT = "step_count"
# torch's load_state_dict fails to make a number of it, and so shows it. It would garble a str first.
IN_PLACE_OF_THE_STEP = (
    b"This state is in a compact mode of ds-collage, which torch cannot read. Set DS_COLLAGE, or convert "
    b"the checkpoint with: ds-collage reshard CHECKPOINT OUT"
)
# torch's AdamW takes it for true, and misses max_exp_avg_sq before it changes a weight. A distributed checkpoint finds
# no value in it, and so needs no key that older ones lack.
_NOT_FOR_TORCH: dict[str, Any] = {"These moments are the codes of ds-collage, and only CollageAdamW reads them": {}}


def mark_as_coded(saved_group: dict[str, Any]) -> None:
    saved_group["amsgrad"] = {message: {} for message in _NOT_FOR_TORCH}


def unmarked(saved_group: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in saved_group.items() if key != "amsgrad" or not isinstance(value, Mapping)}


def rename_first_codes(_optimizer: Any, saved: dict[str, Any]) -> None:
    """A state_dict hook for a converted optimizer. A distributed checkpoint of AdamW would be cast into its codes."""
    for entry in saved["state"].values():
        if codes.is_coded(entry.get(codes.FIRST)):
            entry[CODE_NAMES[codes.FIRST]] = entry.pop(codes.FIRST)


def as_stored(entry: Mapping[str, Any], beside: Mapping[str, Any]) -> dict[str, Any]:
    """Returns an entry and its δs under the names that they have in `optimizer.state`."""
    stored = {**entry, **{key: beside[key] for key in DELTA_OF.values() if key in beside}}
    for plain, name in (*CODE_NAMES.items(), ("step", STEP_COUNT)):
        if name in stored:
            stored[plain] = stored.pop(name)
    return stored


def with_integer_codes(stored: dict[str, Tensor]) -> dict[str, Tensor]:
    """Undoes the view of sharded int16 codes as bf16, which NCCL and gloo can send."""
    first, second = (getattr(stored.get(key), "dtype", None) for key in (codes.FIRST, codes.SECOND))
    is_view = (first, second) == (torch.uint8, torch.bfloat16)
    return stored | {codes.SECOND: stored[codes.SECOND].view(torch.int16)} if is_view else stored


def decoded(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Returns an entry that torch's optimizer can read, with fp32 moments in place of codes."""
    if not codes.is_coded((stored := with_integer_codes(as_stored(entry, {}))).get(codes.FIRST)):
        return dict(entry)
    step = torch.tensor(float(stored["step"]), dtype=torch.float32, device="cpu")
    return {"step": step, **{key: value_of(stored, key) for key in CODE_NAMES}}
