"""Converts an optimizer that goes through Accelerator.prepare, and hooks its step."""

import weakref
from collections.abc import Iterable
from typing import Any

import torch
from accelerate.optimizer import AcceleratedOptimizer
from torch.nn.parallel import DistributedDataParallel

from ds_collage._errors import warn
from ds_collage._patching import require
from ds_collage.config import rules
from ds_collage.optim import convert, dtensors, muon, quantized, startup_line, torch_layout
from ds_collage.optim.algorithms import SGD
from ds_collage.optim.base import CollageOptimizer
from ds_collage.optim.updater import Updater
from ds_collage.state import deltas
from ds_collage.state.parameters import ParameterStage

_ATTRIBUTE = "_collage_prepared"
_SHORT_NAMES = {torch.float32: "fp32", torch.bfloat16: "bf16", torch.float16: "fp16"}
DDP_WRAPPERS = weakref.WeakSet[DistributedDataParallel]()  # Accelerate remembers only the models inside them


class PreparedOptimizer(ParameterStage):
    """Converts the job's optimizer in place. An error says why it cannot be, and leaves it as it was."""

    def __init__(self, optimizer: Any, accelerator: Any, request: dict[str, Any], run: str) -> None:
        self.accelerator, self.run = accelerator, run
        is_ours, params = isinstance(optimizer, CollageOptimizer), [*_params_of(optimizer)]
        self._stock_name = "torch's optimizer" if is_ours else convert.full_name(optimizer)
        self._stock_moment_bytes = [quantized.moment_bytes(optimizer, param) for param in params]
        self._announced = self._has_stepped = False
        self._earlier_state: dict[str, Any] | None = None
        defaults, keys = (
            dict(getattr(optimizer, "defaults", {})),
            {key for group in optimizer.param_groups for key in group},
        )
        if not is_ours:
            self._convert(optimizer, request)
        added = {key for group in optimizer.param_groups for key in group} - keys
        super().__init__(optimizer, None if is_ours else defaults, added)
        vars(optimizer)[_ATTRIBUTE] = self
        optimizer.skipped_steps = 0
        optimizer._step_supports_amp_scaling = False  # GradScaler then skips a step in the way that Accelerate notices
        optimizer.register_step_pre_hook(self._before_step)
        optimizer.register_load_state_dict_pre_hook(self._before_load)

    def _convert(self, optimizer: Any, request: dict[str, Any]) -> None:
        algorithm = SGD if convert.steps_as(optimizer, *SGD.replaces) else convert.algorithm_for(optimizer)
        request = request | {"mode": "exact"} if algorithm is SGD and request["mode"] not in SGD.modes else request
        earlier = optimizer.state_dict() if any(getattr(optimizer, "state", {}).values()) else None
        convert.in_place(optimizer, algorithm, request, drops_state=True)
        self._earlier_state = earlier  # the script has resumed before it calls prepare
        optimizer.register_state_dict_post_hook(torch_layout.rename_first_codes)
        Updater(optimizer).meter.follows_trainer = True

    def finish(self, accelerator: Any) -> None:
        """Completes the set-up after a call of prepare, which may have brought the model or sharded it."""
        self.accelerator = accelerator
        for model in accelerator._models:
            self.add_model(model)
        self.claim()
        if self._earlier_state is not None:
            self.optimizer.load_state_dict(self._earlier_state)
            self._earlier_state = None
        if self.models:
            self._announce()

    def add_model(self, wrapper: torch.nn.Module) -> None:
        """Notes a model, if the optimizer trains any of it."""
        model = self.accelerator.unwrap_model(wrapper, keep_torch_compile=False)
        if model not in self.models and not {*_params_of(self.optimizer)}.isdisjoint(model.parameters()):
            self.models.append(model)
            muon.warn_of_embeddings(self.optimizer, model)

    def _before_load(self, *_: Any) -> None:
        if self.updater.records:  # not while Accelerate wraps it, when FSDP2 has yet to replace its parameters
            deltas.Loads.count += 1
            self.claim()

    def _before_step(self, _optimizer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if (closure := kwargs.get("closure", args[1] if len(args) > 1 else None)) is None:
            return self._check()

        def checked_closure() -> Any:
            loss = closure()
            self._check()
            return loss

        return (args[0], checked_closure), {}

    def _check(self) -> None:
        optimizer: Any = self.optimizer
        self.settle()
        if not self._has_stepped:  # until now, more might have been prepared
            self._has_stepped = True
            self._announce()
            if isinstance(optimizer, muon.CollageMuon) and optimizer.process_group is None:
                optimizer.process_group = _ranks_in_step({*_params_of(optimizer)})
        if self.accelerator.scaler is not None:
            return
        # DDP has given all ranks the same gradients, and FSDP2's are summed over them. So all skip, or none does.
        # The step reads found_inf as it does GradScaler's, and Accelerate holds the scheduler back by _is_overflow.
        optimizer.found_inf = skip = not self.gradients.are_finite()
        for wrapper in self.accelerator._optimizers:
            if wrapper.optimizer is optimizer:
                require(wrapper, "_is_overflow")
                wrapper._is_overflow = skip
        optimizer.skipped_steps += skip
        if skip and optimizer.skipped_steps.bit_count() == 1 and self.accelerator.is_main_process:  # at 1, 2, 4, ...
            warn(f"ds-collage skipped a step whose gradient has an inf or NaN ({optimizer.skipped_steps} so far).")

    def _announce(self) -> None:
        announced, self._announced = self._announced, True
        if announced or not self.accelerator.is_main_process:
            return
        trained, dtypes = [], dict[str, None]()
        for (group, param), moment_bytes in zip(self.params(), self._stock_moment_bytes, strict=False):
            if param.requires_grad:
                dtype = torch.float32 if getattr(deltas.holder_of(param), "stands_for_fp32", False) else param.dtype
                moments = len(self.updater.algorithm(group).moments_for(group)) * (moment_bytes or dtype.itemsize)
                sizes = dtensors.local(param).numel(), param.dtype, param.itemsize, 2 * dtype.itemsize + moments
                trained.append(startup_line.TrainedWeight(group, param, *sizes))
                dtypes[_SHORT_NAMES[dtype]] = None
        is_fp32 = all(param.itemsize == 4 for model in self.models for param in model.parameters())
        startup_line.show(self.updater, trained, f"{self._stock_name} on {' and '.join(dtypes)} weights", is_fp32)
        micro_batches = self.accelerator.gradient_accumulation_steps
        rules.warn_of_long_sum(micro_batches, (weight.dtype for weight in trained), has_engine=False)


def _params_of(optimizer: Any) -> Iterable[torch.Tensor]:
    return (param for group in optimizer.param_groups for param in group["params"])


def _ranks_in_step(params: set[Any]) -> Any:
    """Returns the ranks that have the same gradients for all these parameters at every step, or None."""
    if any(ddp._join_config.enable for ddp in DDP_WRAPPERS):  # ranks take different numbers of steps
        return None
    wrappers = (ddp for ddp in DDP_WRAPPERS if params <= set(ddp.parameters()) and not ddp.parameters_to_ignore)
    return next((ddp.process_group for ddp in wrappers), None)


def unwrapped(optimizer: Any) -> Any:
    """Returns the optimizer inside Accelerate's wrappers."""
    while isinstance(optimizer, AcceleratedOptimizer):
        optimizer = optimizer.optimizer
    return optimizer


def among(optimizers: Iterable[Any]) -> list[PreparedOptimizer]:
    """Returns those of the optimizers that ds-collage has prepared, each once."""
    return list(dict.fromkeys(filter(None, (getattr(unwrapped(each), _ATTRIBUTE, None) for each in optimizers))))
