"""Exports a PEFT run as an adapter, or merged into its base model. PEFT itself does the arithmetic."""

import copy
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file
from torch import Tensor

from ds_collage._errors import CheckpointError
from ds_collage.checkpoint import model_files
from ds_collage.checkpoint.reader import Checkpoint

_CONFIG = "adapter_config.json"
_PREFIX, _PROMPT = "base_model.model.", "prompt_encoder."
_HEAD_OF_TASK = {"SEQ_CLS": "ForSequenceClassification", "TOKEN_CLS": "ForTokenClassification"}


def find_run(checkpoint: Checkpoint, sources: model_files.Sources, base: str | None) -> "PeftRun | None":
    """Returns the checkpoint's PEFT run, or None if it is not one of a transformers model."""
    text = sources.described.get("adapter_config")
    if not text and any(name.startswith((_PREFIX, _PROMPT)) or ".default." in name for name in checkpoint.steps):
        found = sources.near(_CONFIG)
        text = found.read_text(encoding="utf-8-sig") if found else None
    return PeftRun(checkpoint, sources, _settings(text), base) if text else None


def _settings(text: str) -> Any:
    try:
        import peft
    except ImportError as error:
        raise CheckpointError("This is a checkpoint of a PEFT run. To export it, run: pip install peft") from error
    with tempfile.TemporaryDirectory() as folder:
        try:
            Path(folder, _CONFIG).write_text(json.dumps({**json.loads(text), "inference_mode": True}))
            return peft.PeftConfig.from_pretrained(folder)
        except (KeyError, TypeError, ValueError) as error:
            raise CheckpointError(f"PEFT cannot read this run's {_CONFIG}: {error}") from error


def _unfilled(model: Any) -> list[str]:
    """Returns the tensors still on the meta device, except the unused originals of modules_to_save."""
    return [name for name, tensor in model.state_dict().items() if tensor.is_meta and ".original_module." not in name]


class PeftRun:
    def __init__(self, checkpoint: Checkpoint, sources: model_files.Sources, settings: Any, base: str | None) -> None:
        self._checkpoint, self._settings = checkpoint, settings
        self._name = sources.described.get("adapter_name", "default")
        self._base = base or settings.base_model_name_or_path or next(iter(sources.origins), None)
        sources.origins[:0] = [self._base] if self._base else []
        self._config = sources.config() or model_files.read_config(self._known_base())
        vars(self._config).pop("quantization_config", None)  # the export is not quantized
        head = _HEAD_OF_TASK.get(getattr(settings.task_type, "value", settings.task_type), "")
        classes = list(model_files.classes(self._config, sources.described))
        if not classes:
            raise CheckpointError(f"transformers has no model for a {self._config.model_type} config.")
        self._class = next((kind for kind in classes if kind.__name__.endswith(head)), classes[0])
        # transformers' own add_adapter puts no wrapper around the model.
        prefix = "" if any(name.startswith((_PREFIX, _PROMPT)) for name in checkpoint.steps) else _PREFIX
        self._saved = {prefix + name: saved for name, saved in checkpoint.every_name().items()}
        self._buffers = {prefix + name: buffer for name, buffer in checkpoint.buffers.items()}
        self._trained = {prefix + name for name in checkpoint.steps}
        in_fp16 = checkpoint.loss_scale or torch.float16 in map(checkpoint.dtype, checkpoint.names())
        self._base_dtype = torch.float16 if in_fp16 else torch.bfloat16

    def _known_base(self) -> str:
        if not self._base:
            raise CheckpointError("The checkpoint neither holds its base model nor names it. Pass --base.")
        return self._base

    def _around(self, base: Any) -> Any:
        import peft
        from accelerate import init_empty_weights

        settings = copy.deepcopy(self._settings)
        settings.base_model_name_or_path = None
        # Some ways to initialize an adapter, such as PiSSA, change the base. A saved base has been changed already.
        changes_base = isinstance(getattr(settings, "init_lora_weights", True), str)
        if changes_base and not any(param.is_meta for param in base.parameters()):
            return peft.get_peft_model(base, settings, self._name)
        if changes_base:
            settings.init_lora_weights = True
        with init_empty_weights(include_buffers=False):
            return peft.get_peft_model(base, settings, self._name)

    def _fill(self, model: Any, frozen_too: bool) -> None:
        own = model.state_dict()
        if unknown := sorted(self._trained - own.keys()):
            raise CheckpointError(
                f"The checkpoint has trained {unknown[0]}, which a {self._class.__name__} with the adapter "
                f"{self._name!r} lacks. Pass --config with the folder of this run's configs."
            )
        state = {name: buffer.clone() for name, buffer in self._buffers.items() if name in own}
        read: dict[str, Tensor] = {}
        for name, saved in self._saved.items():
            trained, fits = saved in self._checkpoint.steps, self._fits(name, own)
            if trained and not fits:
                raise CheckpointError(f"The checkpoint has {name} in another shape than the config's model.")
            if fits and (trained or frozen_too or f".{self._name}" in name):
                dtype = torch.float32 if trained else self._checkpoint.dtype(saved)
                read[saved] = state[name] = read[saved] if saved in read else self._checkpoint.weight(saved, dtype)
        model.load_state_dict(state, strict=False, assign=True)

    def _fits(self, name: str, own: dict[str, Tensor]) -> bool:
        """Whether the saved weight has the model's shape and is not quantized."""
        if name not in self._saved or name not in own:
            return False
        saved = self._saved[name]
        return self._checkpoint.shape(saved) == tuple(own[name].shape) and self._checkpoint.dtype(saved).itemsize > 1

    def _empty(self) -> Any:
        return self._around(model_files.without_weights(self._class, self._config))

    def write_adapter(self, folder: Path, dtype: torch.dtype) -> int:
        import peft

        self._fill(model := self._empty(), frozen_too=False)
        own = model.state_dict()
        embeddings = model.get_input_embeddings().weight, getattr(model.get_output_embeddings(), "weight", None)
        trains_embeddings = any(weight is not None and not weight.is_meta for weight in embeddings)
        state = peft.get_peft_model_state_dict(model, own, self._name, save_embedding_layers=trains_embeddings)
        state = {name: tensor for name, tensor in state.items() if not tensor.is_meta or name not in own}
        kept = {tensor.data_ptr() for tensor in state.values()}
        if lost := [name for name in self._trained if own[name].data_ptr() not in kept and _PROMPT not in name]:
            raise CheckpointError(f"This run has trained {min(lost)}, which an adapter cannot hold. Export it merged.")
        if unfilled := [name for name, tensor in state.items() if tensor.is_meta]:
            raise CheckpointError(f"The checkpoint lacks the adapter's {unfilled[0]}.")
        state = {name: _as(tensor, dtype) for name, tensor in state.items()}
        save_file(state, folder / "adapter_model.safetensors", {"format": "pt"})
        self._settings.base_model_name_or_path = self._base
        self._settings.save_pretrained(folder)
        return sum(tensor.nbytes for tensor in state.values())

    def _pretrained_base(self) -> Any:
        """Loads the base model, rounded to the dtype that the engine had."""
        options = {"config": copy.deepcopy(self._config), model_files.dtype_key(self._config): self._base_dtype}
        options |= {"ignore_mismatched_sizes": True, "output_loading_info": True, "revision": self._settings.revision}
        try:
            base, report = self._class.from_pretrained(self._known_base(), **options)
        except (OSError, RuntimeError, ValueError) as error:
            raise CheckpointError(
                f"The checkpoint was saved without its frozen base model, and {self._base} does not load. Pass --base "
                f"with its folder or name, or --adapter. {str(error).strip().splitlines()[0]}"
            ) from error
        mismatched = [key if isinstance(key, str) else key[0] for key in report["mismatched_keys"]]
        own = base.state_dict()
        at_random = {name: own[name].to("meta") for name in (*report["missing_keys"], *mismatched) if name in own}
        base.load_state_dict(at_random, strict=False, assign=True)
        return base

    def merged(self, dtype: torch.dtype) -> tuple[Any, dict[str, tuple[int, ...]], Iterator[tuple[str, Tensor]]]:
        """Returns the config, shapes and tensors of the model with the adapter merged in."""
        from peft.tuners.tuners_utils import BaseTunerLayer

        model = self._empty()
        if not hasattr(model.base_model, "merge_and_unload"):
            raise CheckpointError("This kind of adapter cannot be merged into a model. Pass --adapter.")
        own = model.state_dict()
        if not all(name in self._buffers or self._fits(name, own) for name in _unfilled(model)):
            model = self._around(self._pretrained_base())
        self._fill(model, frozen_too=True)
        if unfilled := _unfilled(model):
            raise CheckpointError(f"Neither the checkpoint nor {self._base} has {unfilled[0]}. Pass the right --base.")
        for layer in model.modules():
            if isinstance(layer, BaseTunerLayer):  # in fp32, and apart from any weight that it is tied to
                wide = {name: _as(tensor, torch.float32) for name, tensor in layer.state_dict().items()}
                layer.load_state_dict(wide, assign=True)
        plain = model.merge_and_unload()
        state, head = plain.state_dict(), plain.get_output_embeddings()
        if head is not None and not torch.equal(head.weight.float(), plain.get_input_embeddings().weight.float()):
            self._config.tie_word_embeddings = self._config.get_text_config().tie_word_embeddings = False
        shapes = {name: tuple(tensor.shape) for name, tensor in state.items()}
        params = dict(plain.named_parameters(remove_duplicate=False))
        tensors = ((name, _as(tensor, dtype if name in params else tensor.dtype)) for name, tensor in state.items())
        return self._config, shapes, tensors


def _as(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Returns a contiguous copy, in `dtype` if it is floating point."""
    dtype = dtype if tensor.is_floating_point() else tensor.dtype
    return tensor.detach().to(dtype, memory_format=torch.contiguous_format, copy=True)
