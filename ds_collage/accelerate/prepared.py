"""What is kept about an optimizer that has gone through Accelerator.prepare, beside the optimizer's own state."""

from collections.abc import Iterable
from typing import Any

import torch
from accelerate.optimizer import AcceleratedOptimizer
from torch import Tensor

from ds_collage._errors import warn
from ds_collage.accelerate import ddp, loading, weights
from ds_collage.accelerate.step import GradientCheck
from ds_collage.config import rules
from ds_collage.optim import convert, dtensors, hyperparameters, muon, quantized, startup_line, state_dicts
from ds_collage.optim.base import CollageOptimizer
from ds_collage.optim.updater import Group, Updater

_ATTRIBUTE = "_collage_prepared"
_SHORT_NAMES = {torch.float32: "fp32", torch.bfloat16: "bf16", torch.float16: "fp16"}


class PreparedOptimizer:
    """Converts the job's optimizer in place, and remembers what the job would have held without ds-collage."""

    def __init__(self, optimizer: Any, accelerator: Any, request: dict[str, Any]) -> None:
        self.optimizer: Any = optimizer
        self.was_converted = not isinstance(optimizer, CollageOptimizer)
        self.models: list[torch.nn.Module] = []  # unwrapped; those with parameters in this optimizer
        self.stock_defaults = dict(optimizer.defaults)
        self._stock_name = convert.full_name(optimizer) if self.was_converted else "torch's optimizer"
        self._stock_moment_bytes = [quantized.moment_bytes(optimizer, param) for _, param in self.params()]
        self.added_keys = set(hyperparameters.CHOICES)  # in the groups, which the job's own optimizer lacks
        self._announced = self._has_stepped = False
        self._earlier_state: dict[str, Any] | None = None
        if self.was_converted:
            self._convert(request)
        vars(optimizer)[_ATTRIBUTE] = self
        self.gradients = GradientCheck(optimizer, accelerator)
        optimizer.register_step_pre_hook(self._before_step)

    def _convert(self, request: dict[str, Any]) -> None:
        optimizer = self.optimizer
        convert.check_convertible(optimizer, algorithm := convert.algorithm_for(optimizer))
        if any(optimizer.state.values()):  # the script has resumed before it calls prepare
            self._earlier_state = optimizer.state_dict()
            optimizer.state.clear()
            for group in optimizer.param_groups:
                for key in hyperparameters.CHOICES:
                    group.pop(key, None)
        stock_keys = {key for group in optimizer.param_groups for key in group}
        convert.in_place(optimizer, algorithm, request)
        self.added_keys |= {key for group in optimizer.param_groups for key in group} - stock_keys
        optimizer.register_state_dict_post_hook(state_dicts.rename_codes)
        Updater(optimizer).meter.follows_trainer = True

    def params(self) -> list[tuple[Group, Tensor]]:
        return [(group, param) for group in self.optimizer.param_groups for param in group["params"]]

    def finish(self, accelerator: Any) -> None:
        """Completes the set-up after a call of prepare, which may have brought the model or sharded it."""
        self.gradients.accelerator = accelerator
        for model in accelerator._models:
            self.add_model(model)
        weights.move_low_bits_into_deltas(self.optimizer)
        if self._earlier_state is not None:
            self.optimizer.load_state_dict(self._earlier_state)
            self._earlier_state = None
        if self.models:
            self._announce()

    def add_model(self, wrapper: torch.nn.Module) -> None:
        """Notes a model, if the optimizer trains any of it."""
        model = self.gradients.accelerator.unwrap_model(wrapper, keep_torch_compile=False)
        if model not in self.models and not {param for _, param in self.params()}.isdisjoint(model.parameters()):
            self.models.append(model)
            loading.watch_load_state_dict(model, self.optimizer)
            muon.warn_of_embeddings(self.optimizer, model)

    def _before_step(self, *_: Any) -> None:
        """At the first step, says what could not be known earlier, since more might have been prepared."""
        if self._has_stepped:
            return
        self._has_stepped = True
        self._announce()
        accelerator = self.gradients.accelerator
        if isinstance(self.optimizer, muon.CollageMuon) and self.optimizer.process_group is None:
            self.optimizer.process_group = ddp.ranks_in_step({param for _, param in self.params()})
        trained = [model for each in among(accelerator._optimizers) for model in each.models]
        for model in accelerator._models:
            if weights.was_cast(model) and accelerator.unwrap_model(model, keep_torch_compile=False) not in trained:
                warn(
                    f"ds-collage holds a {type(model).__name__} in bf16, because it has requires_grad, but no "
                    "optimizer trains it. A moving average needs fp32: call its requires_grad_(False) before prepare."
                )

    def _announce(self) -> None:
        announced, self._announced = self._announced, True
        if announced or not self.gradients.accelerator.is_main_process:
            return
        updater, trained, dtypes = Updater(self.optimizer), [], dict[str, None]()
        for (group, param), moment_bytes in zip(self.params(), self._stock_moment_bytes, strict=False):
            if param.requires_grad:
                part, dtype = dtensors.local(param), weights.stock_dtype(param)
                moments = len(updater.algorithm(group).moments_for(group)) * (moment_bytes or dtype.itemsize)
                sizes = part.itemsize, 2 * dtype.itemsize + moments
                trained.append(startup_line.TrainedWeight(group, part.numel(), part.dtype, part.device, *sizes))
                dtypes[_SHORT_NAMES[dtype]] = None
        startup_line.show(updater, trained, f"{self._stock_name} on {' and '.join(dtypes)} weights")
        micro_batches = self.gradients.accelerator.gradient_accumulation_steps
        rules.warn_of_long_sum(micro_batches, (weight.dtype for weight in trained), has_engine=False)


def unwrapped(optimizer: Any) -> Any:
    """Returns the optimizer inside Accelerate's wrappers."""
    while isinstance(optimizer, AcceleratedOptimizer):
        optimizer = optimizer.optimizer
    return optimizer


def among(optimizers: Iterable[Any]) -> list[PreparedOptimizer]:
    """Returns those of the optimizers that ds-collage has prepared, each once."""
    return list(dict.fromkeys(filter(None, (getattr(unwrapped(each), _ATTRIBUTE, None) for each in optimizers))))
