"""Whether a job asks for us. This runs in every job and on every release, so it relies on next to nothing."""

import inspect
import os
import pkgutil
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ds_collage.config import reading, rules
from ds_collage.zero.engine import Engine, Stock, settings_of
from ds_collage.zero.releases import requirements

# As checkpoint/ has them, which this must not import.
_FORMAT_KEY, _MANIFEST = "collage_format", "collage_files.json"


def _is_instance(value: object, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_ours(optimizer: object) -> bool:
    return _is_instance(optimizer, "ds_collage.optim.base", "CollageOptimizer")


def _asks(client_optimizer: Any, settings: Mapping[str, Any]) -> bool:
    """As far as is known before a client's factory has been called."""
    if client_optimizer is None:
        return rules.names_collage(settings)
    maker = getattr(client_optimizer, "func", client_optimizer)  # of a functools.partial
    return is_ours(client_optimizer) or (isinstance(maker, type) and hasattr(maker, "_algorithm"))


def is_asked_for(engine: Engine, *_: Any, **__: Any) -> bool:
    return _asks(engine.client_optimizer, settings_of(engine))


def is_running(engine: Engine, *_: Any, **__: Any) -> bool:
    return _is_instance(engine.optimizer, "ds_collage.zero.wrapper", "Wrapper")


def loads_our_state(_optimizer: Any, state_dict_list: Any = None, *_: Any, **kwargs: Any) -> bool:
    if folder := kwargs.get("checkpoint_folder"):
        return Path(folder, _MANIFEST).exists()
    states = state_dict_list if isinstance(state_dict_list, list) else []
    return any(isinstance(state, Mapping) and _FORMAT_KEY in state for state in states)


def _construction() -> Any:
    requirements.check()
    return pkgutil.resolve_name("ds_collage.zero.start.construction")


def _read_if_ours(source: Any) -> dict[str, Any] | None:
    path = Path(source)
    try:
        return reading.read(path)
    except ValueError:
        with open(path, "rb") as file:
            if b"collage" in file.read(reading.MAX_BYTES).replace(b"\0", b"").lower():
                raise
    return None


def initialize(stock: Stock, *args: Any, **kwargs: Any) -> Any:
    call = inspect.signature(stock).bind(*args, **kwargs).arguments
    key = "config_params" if call.get("config") is None and call.get("config_params") is not None else "config"
    from_args = call.get(key) is None
    source = getattr(call.get("args"), "deepspeed_config", None) if from_args else call[key]
    settings = _read_if_ours(source) if isinstance(source, str | os.PathLike) and os.path.isfile(source) else source
    if not isinstance(settings, dict) or not _asks(call.get("optimizer"), settings):
        return stock(*args, **kwargs)
    settings = _construction().checked(settings)
    if not from_args:
        return stock(**{**call, key: settings})
    call["args"].deepspeed_config = settings
    try:
        return stock(**call)
    finally:
        call["args"].deepspeed_config = source


def is_supported_optimizer(stock: Stock, engine: Engine, name: str) -> bool:
    if rules.algorithm_of(name) or stock(engine, name):
        return True
    if meant := rules.probably_meant(name):
        raise ValueError(f"Unknown optimizer type {name!r}. Did you mean {meant!r}?")
    return False


def configure_optimizer(stock: Stock, engine: Engine, client_optimizer: Any, model_parameters: Any) -> None:
    optimizer = client_optimizer
    if callable(client_optimizer) and not hasattr(client_optimizer, "param_groups"):
        optimizer = client_optimizer(model_parameters)
        client_optimizer = lambda _: optimizer  # noqa: E731 - a factory must not run twice
    if _asks(optimizer, settings_of(engine)):
        _construction().build(stock, engine, optimizer, model_parameters)
        return
    if is_ours(inner := getattr(optimizer, "optimizer", None)):
        name = type(inner).__name__
        raise TypeError(
            f"{name} is wrapped in a {type(optimizer).__name__}, for which DeepSpeed would keep fp32 master "
            f"weights. Give deepspeed.initialize the {name} itself."
        )
    stock(engine, client_optimizer, model_parameters)


def keep_ours(stock: Stock, optimizer: Any) -> Any:
    """Under offload, Accelerate would swap it for DeepSpeedCPUAdam."""
    return optimizer if is_ours(optimizer) else stock(optimizer)
