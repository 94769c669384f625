"""Works with any architecture that transformers builds: its task, its sizes, and a synthetic batch to train it on."""

import copy
import functools
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import transformers
from torch import Tensor
from transformers.models.auto import modeling_auto

from ds_collage._messages import one_line

# A config's own `architectures` chooses among these. Otherwise the first that has the model is the whole of it.
_MAPPINGS = {
    "SpeechSeq2Seq": "SPEECH_SEQ_2_SEQ",
    "ImageTextToText": "IMAGE_TEXT_TO_TEXT",
    "MultimodalLM": "MULTIMODAL_LM",
    "Seq2SeqLM": "SEQ_TO_SEQ_CAUSAL_LM",
    "MaskedLM": "MASKED_LM",
    "CausalLM": "CAUSAL_LM",
    "SequenceClassification": "SEQUENCE_CLASSIFICATION",
    "TokenClassification": "TOKEN_CLASSIFICATION",
    "ImageClassification": "IMAGE_CLASSIFICATION",
    "AudioClassification": "AUDIO_CLASSIFICATION",
}
NO_HEAD = ""
_DEPTHS = ("num_hidden_layers", "encoder_layers", "decoder_layers", "num_decoder_layers")
_POSITIONS = ("max_position_embeddings", "max_target_positions")
_AUDIO_SAMPLES_PER_TOKEN = 320  # wav2vec 2.0's


def task_of(config: Any) -> str:
    classes = {}
    for task, name in _MAPPINGS.items():
        own = getattr(config, "auto_map", {}).get(f"AutoModelFor{task}") if runs_own_code(config) else None
        if found := own or getattr(modeling_auto, f"MODEL_FOR_{name}_MAPPING_NAMES", {}).get(config.model_type):
            classes[task] = found if isinstance(found, tuple) else (found,)
    named = (task for task, names in classes.items() if set(names) & set(config.architectures or ()))
    usable = (task for task in classes if task != "MaskedLM" or not getattr(config, "is_decoder", False))
    return next(named, next(usable, NO_HEAD))


def runs_own_code(config: Any) -> bool:
    return type(config).__module__.startswith("transformers_modules")


def maker(task: str) -> Any:
    return getattr(transformers, f"AutoModelFor{task}" if task else "AutoModel")


@contextmanager
def building(config: Any) -> Iterator[None]:
    """Turns whatever a bad config makes transformers raise into one ValueError. For the meta device only."""
    try:
        yield
    except Exception as error:  # a size that makes no sense can fail in any way
        reason, missing = one_line(error), error.args[0] if isinstance(error, KeyError) and error.args else None
        for key, value in vars(language_part(config)).items():
            if isinstance(value, str) and value == missing:
                reason = f"it does not know the {key} {value!r}."
        raise ValueError(f"transformers cannot build this {config.model_type} model: {reason}") from error


def language_part(config: Any) -> Any:
    """Returns the language model's config. Unlike get_text_config, it never returns a copy."""
    try:
        inner = config.get_text_config()
    except ValueError:  # an encoder and a decoder each have one
        inner = config.get_text_config(decoder=True)
    return config if type(inner) is type(config) else inner


def per_layer(config: Any, name: str) -> list[Any]:
    """Returns a setting's values in the language model: several if its layers differ, none if it is unset."""
    inner = language_part(config)
    differing = getattr(inner, "per_layer_attributes", None) or ()  # transformers refuses to give one value for those
    owners = inner.per_layer_config if {name, inner.attribute_map.get(name)} & set(differing) else [inner]
    found = [getattr(owner, name, None) for owner in owners]
    return [value for each in found for value in (each if isinstance(each, list | tuple) else [each]) if value]


def size(config: Any, *names: str) -> int:
    """Returns the first of these settings that the language model has, or 0. If it differs by layer, the largest."""
    return max(next(filter(None, (per_layer(config, name) for name in names)), [0]))


def layers(config: Any) -> int:
    return size(config, *_DEPTHS)


def hidden_size(config: Any) -> int:
    return size(config, "hidden_size", "hidden_sizes")


def positions(config: Any) -> int:
    return size(config, *_POSITIONS)


def check_splits(config: Any, tp: int, pp: int) -> None:
    for key, what in (("num_attention_heads", "attention heads"), ("num_key_value_heads", "key-value heads")):
        for count in per_layer(config, key):
            if count % tp:
                raise ValueError(f"The model's {count} {what} are not divisible by --tp {tp}.")
    if pp > (depth := layers(config) or 1):
        raise ValueError(f"--pp {pp} is more than the model's {depth} layers.")


def _repeat_layers(config: Any, before: int, depth: int) -> None:
    """Changes the depth, repeating or cutting whatever the config lists for each layer."""
    for key, value in list(vars(config).items()):
        if isinstance(value, list) and len(value) == before and "layer" in key and not key.endswith("_layers_ids"):
            setattr(config, key, [value[index % before] for index in range(depth)])
    overrides = config.to_dict().get("per_layer_config") if getattr(config, "is_heterogeneous", False) else None
    for key in _DEPTHS:
        if getattr(config, key, None):
            setattr(config, key, depth)
    if overrides:
        by_layer = {int(index): changes for index, changes in overrides.items()}
        config.per_layer_config = {index: by_layer.get(index % before, {}) for index in range(depth)}


def resized(config: Any, depth: int, least_positions: int = 0) -> Any:
    """Returns a config with this many layers, in the encoder and the decoder alike, and enough positions."""
    before, config = layers(config), copy.deepcopy(config)
    inner = language_part(config)
    if depth != before:
        with building(config):
            _repeat_layers(inner, before, depth)
    reserved = 2 if least_positions and getattr(inner, "pad_token_id", None) == 1 else 0  # RoBERTa counts from its pad
    for key in _POSITIONS:
        if 0 < (getattr(inner, key, None) or 0) < least_positions + reserved:
            setattr(inner, key, least_positions + reserved)
    return config


def ready_to_train(config: Any) -> Any:
    """Returns a config without quantization or layer drop, and with the token ids that a tokenizer would supply."""
    config = copy.deepcopy(config)
    for part in (config, *(value for value in vars(config).values() if hasattr(value, "to_dict"))):
        vars(part).pop("quantization_config", None)
        vars(part).update({key: 0.0 for key in vars(part) if key.endswith("layerdrop")})
        part.use_cache = False
        for key in ["pad_token_id", "decoder_start_token_id"] if config.is_encoder_decoder else ["pad_token_id"]:
            if getattr(part, key, None) is None:
                setattr(part, key, 0)
    return config


def checkpoint_activations(model: Any, *options: dict[str, Any]) -> None:
    """Turns on activation checkpointing, which transformers 5 renamed."""
    (getattr(model, "activation_checkpointing_enable", None) or model.gradient_checkpointing_enable)(*options)


def image_shape(config: Any) -> tuple[int, ...]:
    side = getattr(config, "image_size", None) or 224
    return getattr(config, "num_channels", 3), *(side if isinstance(side, list | tuple) else (side, side))


def _inputs(config: Any, task: str) -> tuple[str, bool]:
    """Returns the name of the model's main input, and whether it needs an image."""
    if runs_own_code(config) or type(config) not in maker(task)._model_mapping:  # or the text part of a larger one
        return "input_ids", False
    found = maker(task)._model_mapping[type(config)]
    kind = found[0] if isinstance(found, tuple) else found
    image = inspect.signature(kind.forward).parameters.get("pixel_values")
    return kind.main_input_name, image is not None and image.default is image.empty


def synthetic_batch(config: Any, task: str, samples: int, length: int, device: str = "cpu") -> dict[str, Tensor]:
    """Returns a synthetic batch without padding. A text encoder gets as many tokens as its decoder."""
    name, needs_image = _inputs(config, task)
    vocabulary = size(config, "vocab_size") or 4
    # Clear of the special tokens, which stand at either end.
    ordinary = torch.arange(samples * length, device=device) % max(1, min(90, vocabulary - 3)) + min(3, vocabulary - 1)
    tokens = ordinary.view(samples, length)
    if name == "input_features" and size(config, "max_source_positions"):
        shape: tuple[int, ...] = size(config, "num_mel_bins"), 2 * size(config, "max_source_positions")
    elif name == "pixel_values" and not hasattr(config, "text_config"):
        shape = image_shape(getattr(config, "encoder", config))
    elif name == "input_values":
        shape = (length * _AUDIO_SAMPLES_PER_TOKEN,)
    else:
        name, shape = "input_ids", ()
    noise = functools.partial(torch.randn, samples, dtype=torch.bfloat16, device=device)
    batch = {name: noise(*shape) if shape else tokens}
    if needs_image and name != "pixel_values":
        batch["pixel_values"] = noise(*image_shape(getattr(config, "vision_config", config)))
    if task.endswith("Classification"):
        labels = torch.zeros_like(tokens if task == "TokenClassification" else tokens[:, 0])
        return batch | {"labels": labels if config.num_labels > 1 else labels.to(torch.bfloat16)}
    return batch | {"labels": tokens} if task else batch


def loss(forward: Any, batch: dict[str, Tensor]) -> Tensor:
    outputs = forward(**batch)
    return outputs.loss if "labels" in batch else outputs[0].mean()
