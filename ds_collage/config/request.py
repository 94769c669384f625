"""Parses what a job asks of ds-collage, through its optimizer block, the "collage" key or DS_COLLAGE."""

import os
from collections.abc import Mapping
from typing import Any

from ds_collage._errors import warn
from ds_collage._messages import closest, unknown
from ds_collage.config import rules
from ds_collage.storage.table import MODE_NAMES

KEY, VARIABLE = "collage", "DS_COLLAGE"
SETTINGS = ("mode", "arithmetic", "metrics_interval")

Request = dict[str, Any]  # some of SETTINGS


def parse_request(config: Mapping[str, Any]) -> Request | None:
    """Returns the settings asked for, or None. Only a Collage optimizer block may leave the mode to its default."""
    chosen = as_given(config)
    by_block_alone = not has_key(config) and (config.get(KEY) is False or _variable() in ("", "0"))
    return chosen if chosen is None or by_block_alone else with_a_mode(chosen, rules.is_on(config, "fp16"))


def _variable() -> str:
    return os.environ.get(VARIABLE, "").strip().lower()


def as_given(config: Mapping[str, Any]) -> Request | None:
    """Returns the settings of the config and of DS_COLLAGE, without defaults. The config takes precedence."""
    chosen, variable = in_config(config), _variable()
    if config.get(KEY) is False or variable in ("", "0") or "mode" in (chosen or {}):
        return chosen
    if variable not in (*MODE_NAMES, "1"):
        raise ValueError(f"{VARIABLE}: {unknown('mode', os.environ[VARIABLE], MODE_NAMES)}")
    return {**({} if variable == "1" else {"mode": variable}), **(chosen or {})}


def has_key(config: Mapping[str, Any]) -> bool:
    return config.get(KEY) is not None and config[KEY] is not False


def with_a_mode(request: Request, fp16: bool) -> Request:
    return {"mode": "plus" if fp16 else "exact", **request}


def in_config(config: Mapping[str, Any]) -> Request | None:
    _check_spelling(config)
    params = rules.block(config, "optimizer", "params") if rules.has_collage_optimizer(config) else None
    in_block = None if params is None else {key: params[key] for key in SETTINGS if key in params}
    if not has_key(config):
        return in_block
    own = config[KEY]
    if own is not True and not isinstance(own, Mapping):
        raise ValueError(f'In the config, {KEY} must be a block such as {{"mode": "exact"}}, but is {own!r}.')
    own, in_block = {} if own is True else dict(own), in_block or {}
    for key, value in own.items():
        if key not in SETTINGS:
            raise ValueError(f"In the config: {unknown(f'key in the {KEY} block', key, SETTINGS)}")
        if str(in_block.get(key, value)).lower() != str(value).lower():
            raise ValueError(
                f"The config has {KEY}.{key} {value!r} and optimizer.params.{key} {in_block[key]!r}. Remove one."
            )
    return in_block | own


def _check_spelling(config: Mapping[str, Any]) -> None:
    """Catches a misspelt or misplaced key, which DeepSpeed would ignore, silently keeping its master weights."""
    for key, value in config.items():
        name = str(key).lower()
        if key == KEY or not name[:1].isalpha():  # a key such as _collage has been commented out
            continue
        is_close = closest(key, [KEY, "collate"], cutoff=0.72) == KEY
        has_our_value = value is True or (isinstance(value, Mapping) and value.keys() <= set(SETTINGS))
        if is_close and has_our_value and not name.startswith(("college", f"{KEY}_")):
            raise ValueError(f"Unknown config key {key!r}. Did you mean {KEY!r}?")
        # Only a warning: the key may belong to the user's own script.
        if (is_close or KEY in name) and KEY not in config and not rules.has_collage_optimizer(config):
            warn(f"ds-collage ignores the config key {key!r}. Did you mean {KEY!r}?")
    for name in ("optimizer", "fp16", "bf16", "zero_optimization"):
        if KEY in rules.block(config, name):
            raise ValueError(f"The config has {KEY!r} inside its {name} block. Move it to the top level.")


def has_something_to_train(config: Mapping[str, Any], client_optimizer: Any, model: Any) -> bool:
    """False for an engine that only runs a model, such as a reference model. Those are left to stock DeepSpeed."""
    has_optimizer = client_optimizer is not None or bool(rules.block(config, "optimizer").get("type"))
    return has_optimizer and (not hasattr(model, "parameters") or any(p.requires_grad for p in model.parameters()))


def without_training(config: dict[str, Any]) -> dict[str, Any]:
    """Returns the config for a frozen model. DeepSpeed has no stages 1 and 2 without an optimizer."""
    kept = {key: value for key, value in config.items() if key not in ("optimizer", "scheduler")}
    if str(rules.block(kept, "zero_optimization").get("stage")) != "3":
        kept.pop("zero_optimization", None)
    return kept
