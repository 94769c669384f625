"""Detects whether a call concerns ds-collage. This runs in every job, so it imports no more until one might."""

import difflib
import glob
import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ds_collage._patching import first_signature

VARIABLE = "DS_COLLAGE"
REQUEST = "_collage_request"  # the engine's attribute for the settings that its job asks for


def resembles_collage(word: object) -> bool:
    """Whether a config key or an optimizer type may be one of ours, spelt right or wrong."""
    word = str(word).strip().lower()
    known = ["collage", "collageadamw", "collagemuon", "collagesgd", "collate"]
    closest = difflib.get_close_matches(word, known, n=1, cutoff=0.7)
    return "collage" in word or closest not in ([], ["collate"])


def variable_is_set() -> bool:
    return os.environ.get(VARIABLE, "").strip() not in ("", "0")


def config_mentions_collage(config: Mapping[str, Any]) -> bool:
    blocks = {key: value for key, value in config.items() if isinstance(value, Mapping)}
    keys = [key for key in config if key != "collage" or config[key] is not False]
    return (
        (variable_is_set() and config.get("collage") is not False)
        or any(map(resembles_collage, [*keys, blocks.get("optimizer", {}).get("type")]))
        or any("collage" in block for block in blocks.values())
    )


def file_mentions_collage(path: Any) -> bool:
    with open(path, "rb") as file:
        text = file.read(1 << 20).replace(b"\0", b"").decode("ascii", "replace")  # whatever its encoding
    return variable_is_set() or any(map(resembles_collage, set(re.findall(r"\w+", text))))


def is_collage_optimizer(optimizer: Any) -> bool:
    """Whether this is one of ds-collage's optimizers, their class, or a functools.partial of that."""
    optimizer = getattr(optimizer, "func", optimizer)
    kind = optimizer if isinstance(optimizer, type) else type(optimizer)
    return any(base.__module__.startswith("ds_collage.") for base in kind.__mro__)


def is_requested(engine: Any, *_: Any, **__: Any) -> bool:
    return vars(engine).get(REQUEST) is not None or is_collage_optimizer(getattr(engine, "client_optimizer", None))


def is_collage_engine(engine: Any, *_: Any, **__: Any) -> bool:
    return is_collage_optimizer(engine.optimizer)


def is_collage_checkpoint(folder: Any, *_: Any, **__: Any) -> bool:
    return any(os.path.exists(os.path.join(folder, name)) for name in ("collage_files.json", "collage_checksums"))


def is_collage_state(_optimizer: Any, state_dict_list: Any = None, *_: Any, **kwargs: Any) -> bool:
    if folder := kwargs.get("checkpoint_folder"):
        return is_collage_checkpoint(folder)
    return any(isinstance(state, Mapping) and "collage_format" in state for state in state_dict_list)


def stock_loads_collage(engine: Any, load_dir: Any, tag: Any = None, *_: Any, **__: Any) -> bool:
    if is_collage_engine(engine):
        return False
    if tag is None and any(Path(load_dir).glob("*/collage_*")):
        from ds_collage.checkpoint.names import latest_tag

        tag = latest_tag(Path(load_dir), engine.load_universal_checkpoint())
    # A kill between the two renames of a save leaves only the earlier copy, under a hidden name.
    set_aside = Path(load_dir).glob(f".{glob.escape(str(tag))}.replaced*")
    return tag is not None and (is_collage_checkpoint(Path(load_dir, str(tag))) or any(set_aside))


def stock_overwrites_collage(engine: Any, save_dir: Any, tag: Any = None, *_: Any, **__: Any) -> bool:
    tag = f"global_step{engine.global_steps}" if tag is None else tag
    return not is_collage_engine(engine) and is_collage_checkpoint(os.path.join(save_dir, str(tag)))


def config_of(engine: Any) -> Mapping[str, Any]:
    """Returns the engine's ds_config, or an empty one if this version of DeepSpeed keeps it elsewhere."""
    config = getattr(getattr(engine, "_config", None), "_param_dict", vars(engine).get("config"))
    return config if isinstance(config, Mapping) else {}


def initialize_arguments(*args: Any, **kwargs: Any) -> tuple[dict[str, Any], Any]:
    """Returns the arguments of a call of deepspeed.initialize by name, and the config or path among them."""
    call = first_signature(sys.modules["deepspeed"], "initialize").bind(*args, **kwargs).arguments
    sources = call.get("config"), call.get("config_params"), getattr(call.get("args"), "deepspeed_config", None)
    return call, next((source for source in sources if source is not None), None)


def initialize_mentions_collage(*args: Any, **kwargs: Any) -> bool:
    call, config = initialize_arguments(*args, **kwargs)
    mentions = file_mentions_collage if isinstance(config, str | os.PathLike) else config_mentions_collage
    return mentions(config) or is_collage_optimizer(call.get("optimizer"))


def asks_without_engine(owner: Any, *_: Any, **__: Any) -> bool:
    """Whether DS_COLLAGE applies to this Accelerator, or to this Trainer's."""
    return variable_is_set() and getattr(owner, "accelerator", owner).distributed_type.value != "DEEPSPEED"


def collage_optimizer_in(optimizer: Any) -> Any:
    """Returns the Collage optimizer inside Accelerate's and DeepSpeed's wrappers, or None."""
    while hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer
    return optimizer if is_collage_optimizer(optimizer) else None


def holds_collage_optimizer(trainer: Any, *_: Any, **__: Any) -> bool:
    return collage_optimizer_in(trainer.optimizer) is not None


def has_variables(*_: Any, **__: Any) -> bool:
    return any(name.startswith(VARIABLE) for name in os.environ)
