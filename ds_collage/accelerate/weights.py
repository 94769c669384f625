"""Chooses the fp32 weights that become bf16 + δ, and casts them before Accelerate wraps or shards the model."""

import re
from collections.abc import Container, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from accelerate.utils import fsdp_utils
from torch import Tensor, nn
from torch.distributed.tensor import DTensor

from ds_collage._errors import warn
from ds_collage._patching import replaced
from ds_collage.accelerate import ddp
from ds_collage.optim import dtensors, low_bits
from ds_collage.optim.updater import Updater

# Kept on a parameter, since its optimizer may be prepared only later.
_STOCK_IN_FP32, _LOW_BITS = "_collage_stock_in_fp32", "_collage_low_bits"


def stock_dtype(param: Tensor) -> torch.dtype:
    """Returns the dtype that the parameter would have had without ds-collage."""
    return torch.float32 if getattr(param, _STOCK_IN_FP32, False) else param.dtype


def was_cast(model: nn.Module) -> bool:
    return any(stock_dtype(param) != param.dtype for param in model.parameters())


def named_tensors(model: nn.Module) -> dict[str, Tensor]:
    """Returns parameters and saved buffers under every name, without what torch.compile adds. FSDP2's are sharded."""
    state = model.state_dict(keep_vars=True)
    return {name.replace("_orig_mod.", ""): value for name, value in state.items() if isinstance(value, Tensor)}


def kept_in_fp32(model: nn.Module) -> set[Tensor]:
    """Returns the trainable parameters that are fp32 on purpose."""
    trainable = [param for param in model.parameters() if param.requires_grad]
    in_fp32: set[Tensor] = {param for param in trainable if param.dtype == torch.float32}
    if len(in_fp32) < len(trainable) or any(getattr(module, "peft_config", None) for module in model.modules()):
        return in_fp32
    kept: set[Tensor] = set()
    for module in model.modules():
        if getattr(module, "running_mean", None) is not None:  # batch norm wants one dtype for weights and statistics
            kept.update(module.parameters())
        # transformers' list for bf16. Its _keep_in_fp32_modules is for fp16 alone.
        if patterns := getattr(module, "_keep_in_fp32_modules_strict", None):
            listed = re.compile("|".join(pattern.replace("*", ".*") for pattern in patterns))
            kept.update(param for name, param in module.named_parameters() if listed.search(name))
    return kept & in_fp32


def _own_fsdp_units(model: nn.Module, kept: set[Tensor]) -> list[nn.Module]:
    """Returns the modules that FSDP2 must shard by themselves, since it allows one trainable dtype in each unit."""
    units = []
    for module in model.modules():
        own = {param for param in module.parameters(recurse=False) if param.requires_grad}
        is_called = type(module).forward is not nn.Module.forward
        if own and own <= kept and is_called and not any(module.children()):
            units.append(module)
    return units


class Cast:
    """The cast of one model, in two parts: before Accelerate prepares it, and after."""

    def __init__(self, accelerator: Any, wrapper: nn.Module, trained: Container[Tensor], by_fsdp2: bool) -> None:
        """Casts those of the model's parameters that are in `trained`, or all trainable ones before FSDP2 shards it."""
        self._accelerator, self._model = accelerator, accelerator.unwrap_model(wrapper, keep_torch_compile=False)
        self._low_bits: dict[str, Tensor | None] = {}
        self._dtypes: dict[str, torch.dtype] = {}
        self.fsdp_units: list[nn.Module] = []
        is_new = not any(wrapper is prepared for prepared in accelerator._models)
        self._will_shard = by_fsdp2 and is_new and not any(map(dtensors.sharding_of, wrapper.parameters()))
        params = {p for p in wrapper.parameters() if p.requires_grad and (self._will_shard or p in trained)}
        if not params:
            return
        to_cast = set()
        if accelerator.mixed_precision == "bf16":
            to_cast = {param for param in params if param.dtype == torch.float32} - self._kept(params)
        if any(isinstance(param, DTensor) for param in to_cast):
            raise ValueError(
                "ds-collage cannot cast a model that is already sharded in fp32. Load it in bf16 (dtype=bfloat16), or "
                "leave the sharding to Accelerator.prepare."
            )
        has_weights = accelerator.is_main_process or not self._only_rank_0_loads()
        for name, param in named_tensors(self._model).items():
            if param in to_cast and param.dtype == torch.float32:  # a tied weight comes more than once
                self._low_bits[name] = self._cast(param, has_weights)
            if param in params:
                self._dtypes[name] = param.dtype
        ddp.rebuild_reducers(to_cast)

    def _only_rank_0_loads(self) -> bool:
        return self._will_shard and self._accelerator.state.fsdp_plugin.cpu_ram_efficient_loading

    def _kept(self, params: set[nn.Parameter]) -> set[Tensor]:
        kept = kept_in_fp32(self._model)
        if not self._will_shard or kept >= params:
            return kept
        self.fsdp_units = _own_fsdp_units(self._model, kept)
        alone = {param for unit in self.fsdp_units for param in unit.parameters()}
        if lost := [name for name, param in self._model.named_parameters() if param in kept and param not in alone]:
            warn(
                f"ds-collage trains {lost[0]} as bf16 + δ, though the model keeps it in fp32, because FSDP2 shards it "
                "together with bf16 weights. FSDP2 computes with it in bf16 either way."
            )
        return kept & alone

    @staticmethod
    def _cast(param: Tensor, has_weights: bool) -> Tensor | None:
        if param.is_meta or not has_weights:  # reading uninitialized weights would make their memory real
            param.data = torch.empty_like(param, dtype=torch.bfloat16)
            return None
        low = low_bits.split(param, torch.bfloat16)
        param.grad = None if param.grad is None else param.grad.bfloat16()
        return low

    def finish(self) -> None:
        """Gives each prepared parameter its part of the low bits. They come from the same rank as its weights."""
        accelerator, params = self._accelerator, named_tensors(self._model) if self._dtypes else {}
        from_rank_0 = accelerator.num_processes > 1 and (not accelerator.is_fsdp2 or self._only_rank_0_loads())
        for name, dtype in self._dtypes.items():
            param = params[name]
            if param.dtype != dtype:
                raise RuntimeError(
                    f"Accelerate has cast {name} to {param.dtype}, which ds-collage cannot prevent in this version of "
                    "it. Install the version in ds-collage's constraints.txt."
                )
            if name in self._low_bits or (self._will_shard and accelerator.mixed_precision != "no"):
                setattr(param, _STOCK_IN_FP32, True)
            if name not in self._low_bits:
                continue
            low = self._low_bits.pop(name)
            if from_rank_0:
                low = torch.zeros(param.numel(), dtype=torch.int16) if low is None else low
                low = low.to(accelerator.device)
                torch.distributed.broadcast(low.view(torch.bfloat16), 0)  # NCCL and gloo lack int16
            if low is not None:
                part = low.narrow(0, dtensors.flat_offset(param), dtensors.local(param).numel())
                setattr(param, _LOW_BITS, part.to("cpu", copy=len(part) < len(low)))


@contextmanager
def sharding_without_upcast(accelerator: Any, own_units: list[nn.Module]) -> Iterator[None]:
    """Keeps Accelerate's FSDP2 from casting the trainable weights to fp32, and has it shard `own_units` alone."""
    usual = fsdp_utils.fsdp2_prepare_auto_wrap_policy

    def policy(*args: Any, **kwargs: Any) -> Any:
        wraps = usual(*args, **kwargs)
        return lambda module: module in own_units or (wraps is not None and wraps(module))

    with (
        replaced(accelerator.state, _mixed_precision="no"),
        replaced(fsdp_utils, fsdp2_prepare_auto_wrap_policy=policy if own_units else usual),
    ):
        yield


def move_low_bits_into_deltas(optimizer: Any) -> None:
    for group in optimizer.param_groups:
        for param in group["params"]:
            if (low := vars(param).pop(_LOW_BITS, None)) is not None:
                with Updater(optimizer).writing(param, group) as stored:
                    low_bits.add(stored, low)
