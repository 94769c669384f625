"""Whether a job asks for us. This runs in every job and on every release, so it relies on next to nothing."""

import argparse
import glob
import inspect
import os
import pkgutil
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from ds_collage.config import reading, request, rules
from ds_collage.zero.engine import Engine, Stock, settings_of
from ds_collage.zero.hooks import consensus
from ds_collage.zero.releases import requirements

# As checkpoint/ has them, which this must not import.
_FORMAT_KEY, _MANIFEST, _CHECKSUMS = "collage_format", "collage_files.json", "collage_checksums"
_REQUEST = "_collage_request"  # kept on the engine


def _is_instance(value: object, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_ours(optimizer: object) -> bool:
    return _is_instance(optimizer, "ds_collage.optim.base", "CollageOptimizer")


def _makes_ours(client_optimizer: Any) -> bool:
    """As far as is known before a client's factory has been called."""
    maker = getattr(client_optimizer, "func", client_optimizer)  # of a functools.partial
    return is_ours(client_optimizer) or (isinstance(maker, type) and hasattr(maker, "_algorithm"))


def _is_frozen(module: Any) -> bool:
    return isinstance(module, torch.nn.Module) and not any(param.requires_grad for param in module.parameters())


def _trains(settings: Mapping[str, Any], client_optimizer: Any, module: Any) -> bool:
    """An engine with nothing to train, such as a reference model, is left alone."""
    has_optimizer = client_optimizer is not None or bool(rules.block(settings, "optimizer").get("type"))
    return has_optimizer and not _is_frozen(module)


def decide(stock: Stock, engine: Engine, module: Any) -> None:
    asked = request.of(settings := settings_of(engine))
    vars(engine)[_REQUEST] = asked if asked is not None and _trains(settings, engine.client_optimizer, module) else None
    vote = consensus.Vote(asked)
    stock(engine, module)
    vote.count(engine)


def is_asked_for(engine: Engine, *_: Any, **__: Any) -> bool:
    return vars(engine).get(_REQUEST) is not None or _makes_ours(engine.client_optimizer)


def is_running(engine: Engine, *_: Any, **__: Any) -> bool:
    return _is_instance(engine.optimizer, "ds_collage.zero.wrapper", "Wrapper")


def loads_our_state(_optimizer: Any, state_dict_list: Any = None, *_: Any, **kwargs: Any) -> bool:
    if folder := kwargs.get("checkpoint_folder"):
        return is_our_checkpoint(folder)
    states = state_dict_list if isinstance(state_dict_list, list) else []
    return any(isinstance(state, Mapping) and _FORMAT_KEY in state for state in states)


def is_our_checkpoint(folder: Any, *_: Any, **__: Any) -> bool:
    return any(os.path.exists(os.path.join(folder, name)) for name in (_MANIFEST, _CHECKSUMS))


def stock_loads_ours(engine: Engine, load_dir: Any = None, tag: Any = None, *_: Any, **__: Any) -> bool:
    if is_running(engine) or not load_dir:
        return False
    pointer = Path(load_dir, "latest_universal" if engine.load_universal_checkpoint() else "latest")
    if tag is None and pointer.is_file():
        tag = pointer.read_text(encoding="utf-8-sig", errors="replace").strip()
    if tag is None:
        return False
    # A kill between the two renames of a save leaves only the earlier copy, under a hidden name.
    set_aside = glob.glob(glob.escape(os.path.join(load_dir, f".{tag}.replaced")) + "*")
    return bool(set_aside) or is_our_checkpoint(os.path.join(load_dir, str(tag)))


def stock_overwrites_ours(engine: Engine, save_dir: Any = None, tag: Any = None, *_: Any, **__: Any) -> bool:
    tag = f"global_step{engine.global_steps}" if tag is None else tag
    return not is_running(engine) and bool(save_dir) and is_our_checkpoint(os.path.join(save_dir, str(tag)))


def _refuse_ds_to_universal(folder: Any, error: type[BaseException]) -> None:
    if folder and is_our_checkpoint(folder):
        raise error(
            f"{folder} was saved by ds-collage, and loads on any number of ranks and at any stage as it is. For "
            "DeepSpeed's universal format, run: ds-collage reshard CHECKPOINT OUT"
        )


def ds_to_universal_main(stock: Stock, args: Any) -> Any:
    _refuse_ds_to_universal(args.input_folder, pkgutil.resolve_name("ds_collage:CheckpointError"))
    return stock(args)


def check_ds_to_universal_command() -> None:
    """Run as a script, ds_to_universal cannot be patched, so its command line is read when it imports DeepSpeed."""
    program = sys.orig_argv[-len(sys.argv)] if len(sys.orig_argv) >= len(sys.argv) > 0 else ""
    if program.endswith(("ds_to_universal", "ds_to_universal.py")):
        parser = argparse.ArgumentParser(add_help=False)
        parser.add_argument("--input_folder")
        _refuse_ds_to_universal(parser.parse_known_args()[0].input_folder, SystemExit)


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


def _without_training(settings: dict[str, Any]) -> dict[str, Any]:
    """For a frozen model. DeepSpeed has no stages 1 and 2 without an optimizer."""
    kept = {key: value for key, value in settings.items() if key not in ("optimizer", "scheduler")}
    if str(rules.block(kept, "zero_optimization").get("stage")) != "3":
        kept.pop("zero_optimization", None)
    return kept


def initialize(stock: Stock, *args: Any, **kwargs: Any) -> Any:
    call = inspect.signature(stock).bind(*args, **kwargs).arguments
    key = "config_params" if call.get("config") is None and call.get("config_params") is not None else "config"
    from_args = call.get(key) is None
    source = getattr(call.get("args"), "deepspeed_config", None) if from_args else call[key]
    settings = _read_if_ours(source) if isinstance(source, str | os.PathLike) and os.path.isfile(source) else source
    if not isinstance(settings, dict):
        return stock(*args, **kwargs)
    client, module = call.get("optimizer"), call.get("model")
    if (request.of(settings) is not None and _trains(settings, client, module)) or _makes_ours(client):
        settings = _construction().checked(settings)
    elif client is None and rules.names_collage(settings):
        settings = _without_training(settings)
    else:
        return stock(*args, **kwargs)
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
    if is_ours(inner := getattr(optimizer, "optimizer", None)):
        name = type(inner).__name__
        raise TypeError(
            f"{name} is wrapped in a {type(optimizer).__name__}, for which DeepSpeed would keep fp32 master "
            f"weights. Give deepspeed.initialize the {name} itself."
        )
    asked = vars(engine).get(_REQUEST)
    if asked is None and optimizer is not None and not _is_frozen(engine.module):  # it may come after initialize
        asked = request.of(settings_of(engine))
    if asked is not None or is_ours(optimizer) or (optimizer is None and rules.names_collage(settings_of(engine))):
        _construction().build(stock, engine, optimizer, model_parameters, asked or {})
    else:
        stock(engine, client_optimizer, model_parameters)


def keep_optimizer(stock: Stock, optimizer: Any) -> Any:
    """Under offload, Accelerate would swap it for DeepSpeedCPUAdam, and compile that."""
    state = sys.modules["accelerate.state"].AcceleratorState
    plugin = state().deepspeed_plugin if state._shared_state else None
    asked = plugin is not None and request.of(plugin.deepspeed_config) is not None
    return optimizer if asked or is_ours(optimizer) else stock(optimizer)


def export_our_variables(stock: Stock, *args: Any, **kwargs: Any) -> Any:
    """The launcher passes only variables with certain prefixes to the other nodes."""
    sys.modules["deepspeed.launcher.runner"].EXPORT_ENVS.append(request.VARIABLE)
    return stock(*args, **kwargs)
