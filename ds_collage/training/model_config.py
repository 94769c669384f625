"""Reads and checks a transformers config from a preset, a file, a folder or a name on the Hub."""

import contextlib
import json
import math
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from transformers import CONFIG_MAPPING, AutoConfig
from transformers.utils import cached_file

from ds_collage._errors import warn
from ds_collage._messages import closest, one_line
from ds_collage.config import reading

PRESETS = Path(__file__).parents[1] / "configs" / "models"
MAX_LAYERS, MAX_SIZE = 1024, 1 << 26
_MAX_FILE_BYTES = 16 << 20  # a classifier's labels stand in its config

# What different families call the sizes that every model needs. The first is transformers' common name.
_SYNONYMS = (
    ("num_hidden_layers", "num_layers", "n_layer", "n_layers", "layers"),
    ("hidden_size", "d_model", "n_embd", "n_embed", "dim", "hidden_dim"),
    ("num_attention_heads", "num_heads", "n_head", "n_heads"),
    ("num_key_value_heads", "num_kv_heads", "n_kv_heads", "n_head_kv"),
    ("intermediate_size", "ffn_dim", "ffn_hidden_size", "n_inner", "d_ff"),
    ("vocab_size", "n_vocab"),
)
_POSITIVE = {*sum(_SYNONYMS, ()), "encoder_layers", "decoder_layers", "max_position_embeddings"}
_SIZE = re.compile(r"^(num|n|d)_|(^|_)(size|dim|depth|layers|heads|experts|embeddings|positions|rank|window)$")
_DEPTH = re.compile(r"(^|_)(layers|n_layer|depth)$")
_NUMBER = re.compile(r"_(pct|factor|theta|eps|epsilon|emb_base)$")
_TEXT = re.compile(r"(version|name|path|type|token)$")
_NESTED = re.compile(r"_config$|^rope_|^(en|de)coder$")


class Found(NamedTuple):
    config: Any
    pretrained: str | None  # where the weights are, unless they start at random
    adapter: dict[str, Any] | None = None  # a PEFT config, whose base this is


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.json"))


def _retyped(key: str, value: Any) -> Any:
    if isinstance(value, str) and not _TEXT.search(key):
        with contextlib.suppress(ValueError):
            parsed = json.loads(value.lower())
            value = parsed if isinstance(parsed, int | float) else value
    return int(value) if isinstance(value, float) and value.is_integer() and _SIZE.search(key) else value


def _check_size(key: str, value: Any, needed: bool) -> None:
    if not isinstance(value, int | float) or not _SIZE.search(key):
        return
    most = MAX_LAYERS if _DEPTH.search(key) else MAX_SIZE
    if value > most or (needed and key in _POSITIVE and (value < 1 or type(value) is not int)):
        raise ValueError(f"{key} is {value}, and must be a whole number from 1 to {most:,}.")


def _check_number(key: str, value: Any) -> None:
    """Checks numbers on which transformers would fail only while it builds the model, without naming the key."""
    no_number = isinstance(value, str) or (isinstance(value, float) and not math.isfinite(value))
    if (no_number and _NUMBER.search(key)) or (value is None and key == "rotary_pct"):
        raise ValueError(f"{key} is {value!r}, and must be a finite number.")


def _cleaned(settings: dict[str, Any], needed: bool = True) -> dict[str, Any]:
    """Checks sizes before transformers sees them: it would make a list of a billion layers."""
    result = {}
    for key, value in settings.items():
        if isinstance(value, dict) and _NESTED.search(key) and key != "quantization_config":
            result[key] = _cleaned(value, needed and key == "text_config")
        elif key not in ("dtype", "torch_dtype") or value != "auto":
            result[key] = _retyped(key, value)
            _check_size(key, result[key], needed)
            _check_number(key, result[key])
    return result


def _check_taken(settings: dict[str, Any], config: Any) -> None:
    """Reports misspelt sizes. transformers keeps a key that it does not know, and silently uses its default."""
    aliases = getattr(config, "attribute_map", {})
    try:
        known = {*vars(type(config)()), *aliases}
    except Exception:  # a config that only joins others has no defaults
        known = set(settings)
    given = {aliases.get(key, key) for key in settings}
    missing = [key for key in known if aliases.get(key, key) not in given and _SIZE.search(key)]
    for key, value in settings.items():
        if isinstance(value, dict) and hasattr(inner := getattr(config, key, None), "to_dict"):
            _check_taken(value, inner)
        elif key not in known and type(value) is int:
            family = next((names for names in _SYNONYMS if key.lower() in names), ())
            if not given & known & set(family):
                meant = next((name for name in family if name in missing), closest(key, missing, cutoff=0.92))
                if meant and getattr(config, meant) != value:
                    message = f"a {config.model_type} model ignores the key {key!r}. Did you mean {meant!r}?"
                    if meant in _SYNONYMS[0] + _SYNONYMS[1]:  # at another depth or width it is another model
                        raise ValueError(message)
                    warn(f"In the model config: {message}")


def _check_type(settings: dict[str, Any]) -> None:
    kind = settings.get("model_type")
    if not isinstance(kind, str):
        raise ValueError("it has no model_type, so it is not a transformers config.json.")
    if kind in CONFIG_MAPPING:
        return
    if "auto_map" in settings:
        raise ValueError(f"a {kind} model needs its own custom code, which only `plan --trust-remote-code` runs.")
    hint = f"Did you mean {match!r}?" if (match := closest(kind, CONFIG_MAPPING.keys(), 0.75)) else "Is it too old?"
    raise ValueError(f"transformers does not know the model_type {kind!r}. {hint}")


def _built(settings: dict[str, Any], source: str, trust_remote_code: bool) -> Any:
    settings = _cleaned(settings)
    if trust_remote_code and "auto_map" in settings:
        return AutoConfig.from_pretrained(source, trust_remote_code=True)
    _check_type(settings)
    with tempfile.TemporaryDirectory() as folder:  # only from a file does transformers decode all that it saves
        Path(folder, "config.json").write_text(json.dumps(settings))
        config = AutoConfig.from_pretrained(folder, trust_remote_code=False)
    _check_taken(settings, config)
    config.name_or_path = source
    return config


def _config_file(name: str) -> Path:
    reason = "It has no config.json."
    for file in ("config.json", "adapter_config.json"):
        try:
            if found := cached_file(name, file):
                return Path(found)
        except (OSError, ValueError) as error:
            reason = one_line(error) if file == "config.json" else reason
    if Path(name).is_dir():
        raise ValueError(f"The folder {name} has no config.json.")
    hint = f" Did you mean {match!r}?" if (match := closest(name, preset_names())) else ""
    raise ValueError(
        f"The model {name!r} is no preset ({', '.join(preset_names())}), file, folder or name on the Hub.{hint} "
        f"transformers says: {reason}"
    )


def _is_preset(name: str) -> bool:
    """Whether the name means a preset. A downloaded model of the same name must not get random weights."""
    weights = (path for pattern in ("*.safetensors", "*.bin") for path in Path(name).glob(pattern))
    return name.lower() in preset_names() and not any(weights)


def find(name: str, trust_remote_code: bool = False, may_be_adapter: bool = False) -> Found:
    path = PRESETS / f"{name.lower()}.json" if _is_preset(name) else Path(name)
    pretrained = None if path.is_file() else name
    path = _config_file(name) if pretrained else path
    settings = reading.read(path, _MAX_FILE_BYTES)
    if "peft_type" in settings:
        base = settings.get("base_model_name_or_path")
        if not may_be_adapter or not base or not isinstance(base, str):
            raise ValueError(f"{name} is an adapter. Pass its base model{f', {base}' if base else ''}.")
        return find(base, trust_remote_code)._replace(adapter=settings)
    try:
        return Found(_built(settings, pretrained or str(path.parent), trust_remote_code), pretrained)
    except Exception as error:  # transformers' checks raise every kind
        raise ValueError(f"In the model config of {name}: {one_line(error)}") from error
