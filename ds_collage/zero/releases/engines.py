"""What an engine offers in some releases and not in others."""

import inspect
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import deepspeed
import torch
from deepspeed.runtime import engine as engine_module
from deepspeed.runtime.pipe.engine import PipelineEngine
from deepspeed.runtime.tensor_parallel.config import TPTrainingConfig
from torch import Tensor
from torch.nn import Module

from ds_collage.zero.engine import Engine, Stock
from ds_collage.zero.hooks.patching import replaced
from ds_collage.zero.releases import reading

# Before 0.19 the model is cast in the middle of its set-up.
CASTS_SEPARATELY = hasattr(engine_module.DeepSpeedEngine, "_cast_module_mixed_precision")
SPLITS_EMBEDDINGS = "vocab_parallel_embedding" in TPTrainingConfig.model_fields
_PIPELINE_CLAIMS_ITS_BACKWARD = any(
    "_running_engine_backward" in reading.names_stored(method) for method in vars(PipelineEngine).values()
)


def kept_in_fp32(engine: Engine, pattern: Any = None, keeps_params: bool = False) -> set[Tensor]:
    """Takes the cast's last arguments, as far as the release has them."""
    if not pattern or not keeps_params:
        return set()
    return {tensor for _, tensor, _ in engine_module.tensors_to_keep_in_fp32(engine.module, pattern)}


def names_to_keep_in_fp32(module: Module, setting: Any, dtype: torch.dtype) -> set[str]:
    """The tensors that stage 3 keeps in fp32 for this value of keep_in_fp32_modules. Before 0.19.9 it keeps none."""
    find_pattern = getattr(engine_module, "keep_in_fp32_pattern", None)
    pattern = find_pattern(module, setting, dtype) if find_pattern else None
    return {name for name, *_ in engine_module.tensors_to_keep_in_fp32(module, pattern)} if pattern else set()


def model_rank_in_file_names(engine: Engine) -> int:
    if hasattr(engine, "checkpoint_mp_rank"):
        return engine.checkpoint_mp_rank
    return 0 if engine.mpu is None else engine.mpu.get_model_parallel_rank()


def with_state_in_the_model_file(engine: Engine) -> AbstractContextManager[None]:
    """Around a save or load. Without ZeRO, older releases look for their own bf16 optimizer's shards."""
    if engine.zero_optimization():
        return nullcontext()
    return replaced(engine, bfloat16_enabled=lambda: False, save_zero_checkpoint=False)


def train_pipeline(stock: Stock, engine: PipelineEngine, *args: Any, **kwargs: Any) -> Any:
    """Without ZeRO, 0.18.4 takes the backward of a pipeline's earlier stages for a user's own, and refuses it."""
    if _PIPELINE_CLAIMS_ITS_BACKWARD or engine.zero_optimization() or engine.is_last_stage():
        return stock(engine, *args, **kwargs)
    with replaced(engine, _running_engine_backward=True):
        return stock(engine, *args, **kwargs)


def merge_arguments(merge: Any, info: Any, name: str, shapes: list[Any]) -> tuple[Any, ...]:
    """For ds_to_universal.merge_tp_slices, which before 0.19 takes a checkpoint, and one shape for all ranks."""
    if "ds_checkpoint" not in inspect.signature(merge).parameters:
        return info, "", "", len(shapes), (name, shapes)
    checkpoint = type("Checkpoint", (), {"get_checkpoint_info": staticmethod(lambda _: info)})
    return checkpoint, "", "", len(shapes), (name, shapes[0])


def lacks(what: str) -> ValueError:
    return ValueError(f"{what} needs a newer DeepSpeed than {deepspeed.__version__}. Run: pip install -U deepspeed")
