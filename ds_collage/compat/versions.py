"""One way to use an engine and its parameters in every version of DeepSpeed, and workarounds for older ones."""

import importlib
import inspect
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import deepspeed
import torch
from deepspeed import DeepSpeedEngine, comm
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
from ds_collage.config.rules import KnownKeys

# Before 0.19 the model is cast in the middle of its set-up.
CASTS_SEPARATELY = hasattr(DeepSpeedEngine, "_cast_module_mixed_precision")
PIPELINE_MARKS_ITS_BACKWARD = requirements.assigns(PipelineEngine, "_running_engine_backward", inherited=False)
SPLITS_EMBEDDINGS = "vocab_parallel_embedding" in TPTrainingConfig.model_fields
# Before 0.20.4, stage 3 needs its own files in a universal checkpoint. From then on, all stages read the same files,
# and DeepSpeed refuses a checkpoint that has both kinds.
ONE_UNIVERSAL_LAYOUT = not requirements.is_before("0.20.4")
# The function with which ds_to_universal.merge_tp_slices saves a merged tensor.
MERGE_WRITER = "_save_checkpoint" if requirements.is_before("0.20.4") else "_save_universal"


def config_of(engine: DeepSpeedEngine) -> dict[str, Any]:
    """Returns the ds_config as it was written."""
    return engine._config._param_dict


def shape_of(param: Tensor) -> torch.Size:
    return torch.Size(getattr(param, "ds_shape", param.shape))


def is_trained(param: Tensor) -> bool:
    return param.requires_grad and shape_of(param).numel() > 0


def kept_in_fp32(engine: DeepSpeedEngine, pattern: Any = None, keeps_params: bool = False) -> set[Tensor]:
    """Returns the parameters that keep_in_fp32_modules spares, given the last arguments of DeepSpeed's cast."""
    if not pattern or not keeps_params:
        return set()
    return {tensor for _, tensor, _ in engine_module.tensors_to_keep_in_fp32(engine.module, pattern)}


def names_to_keep_in_fp32(module: Module, setting: Any, dtype: torch.dtype) -> set[str]:
    """Returns the tensors that stage 3 keeps in fp32 for keep_in_fp32_modules. Before 0.20 it keeps no parameter."""
    if not hasattr(engine_module, "tensors_to_keep_in_fp32"):
        return set()
    pattern = engine_module.keep_in_fp32_pattern(module, setting, dtype)
    return {name for name, *_ in engine_module.tensors_to_keep_in_fp32(module, pattern)} if pattern else set()


def checkpoint_model_rank(engine: DeepSpeedEngine) -> int:
    if hasattr(engine, "checkpoint_mp_rank"):
        return engine.checkpoint_mp_rank
    return 0 if engine.mpu is None else engine.mpu.get_model_parallel_rank()


def optimizer_state_in_model_file(engine: DeepSpeedEngine) -> AbstractContextManager[None]:
    """Keeps older versions from looking for BF16_Optimizer's shard files in a save or load without ZeRO."""
    if engine.zero_optimization():
        return nullcontext()
    return replaced(engine, bfloat16_enabled=lambda: False, save_zero_checkpoint=False)


def train_batch_as_engine(original: Original, engine: PipelineEngine, *args: Any, **kwargs: Any) -> Any:
    """Marks the backward of a pipeline's earlier stages as the engine's. Without ZeRO, 0.18.4 refuses it."""
    if engine.zero_optimization() or engine.is_last_stage():
        return original(engine, *args, **kwargs)
    with replaced(engine, _running_engine_backward=True):
        return original(engine, *args, **kwargs)


def merge_arguments(merge: Any, info: Any, name: str, shapes: list[Any]) -> tuple[Any, ...]:
    """Returns the arguments of merge_tp_slices, which before 0.19 takes a checkpoint and one shape for all ranks."""
    nowhere = os.devnull  # merge_tp_slices deletes old files in its output folder, and this path can hold none
    if "ds_checkpoint" not in inspect.signature(merge).parameters:
        return info, nowhere, nowhere, len(shapes), (name, shapes)
    checkpoint = type("Checkpoint", (), {"get_checkpoint_info": staticmethod(lambda _: info)})
    return checkpoint, nowhere, nowhere, len(shapes), (name, shapes[0])


def needs_newer_deepspeed(what: str) -> ValueError:
    return ValueError(f"{what} needs a newer DeepSpeed than {deepspeed.__version__}. Run: pip install -U deepspeed")


def wait_for_every_gather(original: Original, *args: Any, **kwargs: Any) -> Any:
    """Waits for all of Init._allgather_params_coalesced's all-gathers, where up to 0.19.6 it waits for the last.

    NCCL runs them in order. gloo runs two at a time, so the model could compute with memory that was not yet filled.
    """
    if get_accelerator().communication_backend_name() != "gloo":
        return original(*args, **kwargs)
    handles = []

    def recording(gather: Original) -> Original:
        def start(*args: Any, **kwargs: Any) -> Any:
            handles.append(handle := gather(*args, **kwargs))
            return handle

        return start

    into_tensor, into_list = recording(comm.all_gather_into_tensor), recording(comm.all_gather)
    with replaced(comm, all_gather_into_tensor=into_tensor, all_gather=into_list):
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
    """Skips the broadcast of placeholder weights, which gloo would overrun. Ranks with one seed need none."""
    original = comm.broadcast

    def broadcast(tensor: torch.Tensor, *args: Any, **kwargs: Any) -> Any:
        return original(tensor, *args, **kwargs) if tensor.is_contiguous() else None

    return replaced(comm, broadcast=broadcast)


def before_each_step(optimizer: Any, callback: Callable[[], None]) -> AbstractContextManager[None]:
    original = optimizer.step

    def step(*args: Any, **kwargs: Any) -> Any:
        callback()
        return original(*args, **kwargs)

    return replaced(optimizer, step=step)
