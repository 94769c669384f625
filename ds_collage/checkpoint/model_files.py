"""Finds the files that from_pretrained needs beside the weights, and checks that the weights are that model's."""

import contextlib
import copy
import json
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from ds_collage._errors import CheckpointError, warn

# What `ds-collage train` leaves beside its checkpoints.
MODEL_FOLDER = "model"
_PROCESSOR_FILES = ("preprocessor_config.json", "processor_config.json", "video_preprocessor_config.json")
_HEADS = ("CAUSAL_LM", "MASKED_LM", "SEQ_TO_SEQ_CAUSAL_LM", "SEQUENCE_CLASSIFICATION", "TOKEN_CLASSIFICATION")
_HEADS += ("QUESTION_ANSWERING", "IMAGE_TEXT_TO_TEXT")  # type: ignore[assignment]


def dtype_key(config: object) -> str:
    """Returns the config's name for the dtype, which transformers changed in 4.56."""
    return "dtype" if hasattr(config, "dtype") else "torch_dtype"


def read_config(source: str) -> Any:
    from transformers import AutoConfig

    try:
        return AutoConfig.from_pretrained(source, trust_remote_code=False)
    except (OSError, ValueError) as error:
        raise CheckpointError(f"Cannot read the model's config from {source}: {error}") from error


def _file_in(source: str, name: str) -> Path | None:
    """Finds a file in a folder or on the Hub."""
    from transformers.utils import cached_file

    if Path(source).exists() or Path(source).is_absolute():
        return path if (path := Path(source, name)).is_file() else None
    with contextlib.suppress(OSError, ValueError):
        return Path(cached_file(source, name))
    return None


class Sources:
    """Looks for files in this order: where the user says, beside the checkpoint, inside it, and in the base model."""

    def __init__(self, around: Path, described: Mapping[str, Any], named: str | None) -> None:
        self.described, self._named = described, named
        # Where `ds-collage train` and the Hugging Face Trainer put it.
        self._beside = [str(place) for place in (around / MODEL_FOLDER, around)]
        self._near = [str(Path(named).parent) if Path(named).is_file() else named] if named else []
        self._near += self._beside
        self.origins: list[str] = [described["source"]] if described.get("source") else []

    def near(self, name: str) -> Path | None:
        return next(filter(None, (_file_in(place, name) for place in self._near)), None)

    def config(self) -> Any:
        """Returns the model's config, or None."""
        only_an_adapter = self._named and not _file_in(self._near[0], "config.json") and Path(self._named).is_dir()
        if self._named and not (only_an_adapter and _file_in(self._named, "adapter_config.json")):
            return read_config(self._named)
        if beside := [place for place in self._beside if _file_in(place, "config.json")]:
            return read_config(beside[0])
        if "config" not in self.described:
            return None
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "config.json").write_text(self.described["config"], encoding="utf-8")
            try:
                return read_config(folder)
            except CheckpointError:
                kind = json.loads(self.described["config"]).get("model_type")
                warn(f"transformers does not know {kind!r} models, so there is no config.json.")
        return None

    def write_companions(self, folder: Path) -> None:
        self._write_generation_config(folder / "generation_config.json")
        places = [*self._near, *self.origins]
        for name in _PROCESSOR_FILES:
            if found := next(filter(None, (_file_in(place, name) for place in places)), None):
                shutil.copyfile(found, folder / name)
        self._write_tokenizer(places, folder)

    def _write_generation_config(self, target: Path) -> None:
        found = self.near(target.name)
        if not found and "generation_config" in self.described:
            target.write_text(self.described["generation_config"], encoding="utf-8")
        elif found := found or next(filter(None, (_file_in(place, target.name) for place in self.origins)), None):
            shutil.copyfile(found, target)

    def _write_tokenizer(self, places: list[str], folder: Path) -> None:
        from transformers import AutoTokenizer

        for place in places:
            if any(_file_in(place, name) for name in ("tokenizer_config.json", "tokenizer.json", "vocab.json")):
                try:
                    AutoTokenizer.from_pretrained(place, trust_remote_code=False).save_pretrained(folder)
                    return
                except (ImportError, TypeError, ValueError) as error:
                    reason = str(error).strip().partition("\n")[0]
                    warn(f"The tokenizer in {place} is left out: {reason}")


def classes(config: Any, described: Mapping[str, Any]) -> Iterator[Any]:
    """Yields the model classes that a config may stand for, the likeliest first. Fine-tuning often changes the head."""
    import transformers

    found = [getattr(transformers, name, None) for name in [described.get("class", ""), *(config.architectures or ())]]
    for mapping in (*(f"MODEL_FOR_{head}_MAPPING" for head in _HEADS), "MODEL_MAPPING"):
        found.append(getattr(transformers, mapping, {}).get(type(config), None))
    for kind in dict.fromkeys(found):
        if isinstance(kind, type) and isinstance(config, getattr(kind, "config_class", None) or ()):
            yield kind


def without_weights(kind: Any, config: Any) -> Any:
    with torch.device("meta"):
        return kind(copy.deepcopy(config))


def _faults(model: Any, shapes: Mapping[str, tuple[int, ...]]) -> Iterator[str]:
    names: dict[torch.Tensor, list[str]] = {}
    for name, param in model.named_parameters(remove_duplicate=False):
        names.setdefault(param, []).append(name)
    for param, own in names.items():
        if not (present := [name for name in own if name in shapes]):
            yield f"lacks {own[0]}"
        elif shapes[present[0]] != tuple(param.shape):
            yield f"has {present[0]} in shape {shapes[present[0]]} and not {tuple(param.shape)}"


def write_config(
    config: Any, described: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]], folder: Path
) -> None:
    """Writes config.json, or raises if from_pretrained would fill some of the model with random numbers."""
    first: tuple[str, list[str]] | None = None
    for kind in classes(config, described):
        if not (faults := list(_faults(without_weights(kind, config), shapes))):
            config.architectures = [kind.__name__]
            config.save_pretrained(folder)
            return
        first = first or (kind.__name__, faults)
    if first is None:
        raise CheckpointError(f"transformers has no model for a {config.model_type} config.")
    more = f", and differs in {len(first[1]) - 1} more" if len(first[1]) > 1 else ""
    raise CheckpointError(
        f"The checkpoint does not hold the config's model, a {first[0]}: it {first[1][0]}{more}. Its own names are "
        f"like {next(iter(shapes), None)}. It may be of another model, which --config can name, or have been saved "
        "without its frozen parameters."
    )
