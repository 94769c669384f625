"""What an engine offers in some releases and not in others."""

import importlib
import inspect
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import deepspeed
import torch
from deepspeed import comm
from deepspeed.accelerator import get_accelerator
from deepspeed.runtime import constants
from deepspeed.runtime import engine as engine_module
from deepspeed.runtime.pipe.engine import PipelineEngine
from deepspeed.runtime.tensor_parallel.config import TPTrainingConfig
from deepspeed.runtime.zero.config import DeepSpeedZeroConfig
from torch import Tensor
from torch.nn import Module

from ds_collage._patching import Original, replaced
from ds_collage.compat import requirements
from ds_collage.compat.engine import Engine
from ds_collage.config.rules import KnownKeys

# Before 0.19 the model is cast in the middle of its set-up.
CASTS_SEPARATELY = hasattr(engine_module.DeepSpeedEngine, "_cast_module_mixed_precision")
PIPELINE_MARKS_ITS_BACKWARD = requirements.assigns(PipelineEngine, "_running_engine_backward", inherited=False)
SPLITS_EMBEDDINGS = "vocab_parallel_embedding" in TPTrainingConfig.model_fields


def kept_in_fp32(engine: Engine, pattern: Any = None, keeps_params: bool = False) -> set[Tensor]:
    """Takes the cast's last arguments, as far as the release has them."""
    if not pattern or not keeps_params:
        return set()
    return {tensor for _, tensor, _ in engine_module.tensors_to_keep_in_fp32(engine.module, pattern)}


def names_to_keep_in_fp32(module: Module, setting: Any, dtype: torch.dtype) -> set[str]:
    """Returns the tensors that stage 3 keeps in fp32 for keep_in_fp32_modules. Before 0.20 it keeps no parameter."""
    if not hasattr(engine_module, "tensors_to_keep_in_fp32"):
        return set()
    pattern = engine_module.keep_in_fp32_pattern(module, setting, dtype)
    return {name for name, *_ in engine_module.tensors_to_keep_in_fp32(module, pattern)} if pattern else set()


def checkpoint_model_rank(engine: Engine) -> int:
    if hasattr(engine, "checkpoint_mp_rank"):
        return engine.checkpoint_mp_rank
    return 0 if engine.mpu is None else engine.mpu.get_model_parallel_rank()


def optimizer_state_in_model_file(engine: Engine) -> AbstractContextManager[None]:
    """Around a save or load. Without ZeRO, older releases look for their own bf16 optimizer's shards."""
    if engine.zero_optimization():
        return nullcontext()
    return replaced(engine, bfloat16_enabled=lambda: False, save_zero_checkpoint=False)


def train_batch_as_engine(original: Original, engine: PipelineEngine, *args: Any, **kwargs: Any) -> Any:
    """Without ZeRO, 0.18.4 takes the backward of a pipeline's earlier stages for a user's own, and refuses it."""
    if engine.zero_optimization() or engine.is_last_stage():
        return original(engine, *args, **kwargs)
    with replaced(engine, _running_engine_backward=True):
        return original(engine, *args, **kwargs)


def merge_arguments(merge: Any, info: Any, name: str, shapes: list[Any]) -> tuple[Any, ...]:
    """For ds_to_universal.merge_tp_slices, which before 0.19 takes a checkpoint, and one shape for all ranks."""
    if "ds_checkpoint" not in inspect.signature(merge).parameters:
        return info, "", "", len(shapes), (name, shapes)
    checkpoint = type("Checkpoint", (), {"get_checkpoint_info": staticmethod(lambda _: info)})
    return checkpoint, "", "", len(shapes), (name, shapes[0])


def needs_newer_deepspeed(what: str) -> ValueError:
    return ValueError(f"{what} needs a newer DeepSpeed than {deepspeed.__version__}. Run: pip install -U deepspeed")


def wait_for_every_gather(original: Original, *args: Any, **kwargs: Any) -> Any:
    if get_accelerator().communication_backend_name() != "gloo":
        return original(*args, **kwargs)
    handles = []

    def recording(gather: Original) -> Original:
        def start(*args: Any, **kwargs: Any) -> Any:
            handles.append(handle := gather(*args, **kwargs))
            return handle

        return start

    with replaced(
        comm, all_gather_into_tensor=recording(comm.all_gather_into_tensor), all_gather=recording(comm.all_gather)
    ):
        result = original(*args, **kwargs)
    for handle in filter(None, handles):
        handle.wait()
    return result


def known_config_keys() -> KnownKeys:
    fields = DeepSpeedZeroConfig.model_fields
    top_level = {value for value in vars(constants).values() if isinstance(value, str)}
    return KnownKeys(top_level, {*fields, *(field.alias for field in fields.values() if field.alias)})


def without_shm_op() -> AbstractContextManager[None]:
    """Keeps init_distributed from building the shared-memory op of CPU ranks, which only inference needs.

    It takes a minute to compile, fails to link under a path with a space, and leaves 66 MB in /dev/shm for each rank.
    """
    return replaced(importlib.import_module("deepspeed.comm.torch"), build_shm_op=lambda: None)


def allowing_fp16() -> AbstractContextManager[None]:
    return replaced(get_accelerator(), is_fp16_supported=lambda: True)


def skipping_placeholders() -> AbstractContextManager[object]:
    """gloo would write a whole matrix into a stand-in's few bytes. Ranks with the same seed need no broadcast."""
    original = comm.broadcast

    def broadcast(tensor: torch.Tensor, *args: Any, **kwargs: Any) -> Any:
        return original(tensor, *args, **kwargs) if tensor.is_contiguous() else None

    return replaced(comm, broadcast=broadcast)
