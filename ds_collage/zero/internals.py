"""Makes sure that the installed DeepSpeed has the private hooks that we rely on, before any is used."""

import inspect
import warnings
from typing import NoReturn

import deepspeed
from deepspeed.runtime.engine import DeepSpeedEngine
from deepspeed.runtime.zero.stage3 import DeepSpeedZeroOptimizer_Stage3
from deepspeed.runtime.zero.stage_1_and_2 import DeepSpeedZeroOptimizer

TESTED_VERSIONS = ("0.20.2", "0.20.3")

# Overriding a method is no use unless its caller still calls it: {class: {caller: names in its body}}.
_CALLS = {
    DeepSpeedEngine: {
        "_configure_optimizer": "_configure_basic_optimizer _do_optimizer_sanity_check _configure_zero_optimizer "
        "_configure_fp16_optimizer",
        "_configure_zero_optimizer": "DeepSpeedZeroOptimizer DeepSpeedZeroOptimizer_Stage3",
        "step": "_take_model_step",
        "backward": "torch_autocast_z0_gradscaler",
        "load_checkpoint": "_load_zero_checkpoint zero_nvme_offload_optimizer",
    },
    DeepSpeedZeroOptimizer: {
        "__init__": "_configure_master_weights get_data_parallel_partitions initialize_optimizer_states "
        "_link_all_hp_params round_robin_bit16_offsets",
        "step": "check_overflow is_invalid_grad_norm _get_preflattened_grad_partition unscale_and_clip_grads "
        "_optimizer_step",
        "scaled_global_norm": "get_grad_norm_direct",
    },
    DeepSpeedZeroOptimizer_Stage3: {
        "__init__": "_configure_master_weights _setup_for_real_optimizer",
        "_setup_for_real_optimizer": "_create_fp32_partitions initialize_optimizer_states "
        "_DeepSpeedZeroOptimizer_Stage3__param_id_to_grad_partition",
        "_create_fp32_partitions": "aliased_fp32_sub_groups",
        "step": "_get_norm_groups is_invalid_grad_norm _prepare_sub_group unscale_and_clip_grads _optimizer_step",
    },
    deepspeed.zero.GatheredParameters: {"_exit": "_partition_params"},
}


def _names_used(function: object) -> set[str]:
    """Looks through decorators too: some of DeepSpeed's do not set __wrapped__."""
    if not inspect.isfunction(function):
        return set()
    names = set(function.__code__.co_names)
    for inner in inspect.getclosurevars(function).nonlocals.values():
        if inspect.isfunction(inner) and inner is not function:
            names |= _names_used(inner)
    return names


def differs(detail: str) -> NoReturn:
    raise RuntimeError(
        f"ds-collage does not know the internals of DeepSpeed {deepspeed.__version__}: {detail}. It stops here "
        f"rather than risk a master copy. Run: pip install deepspeed=={TESTED_VERSIONS[-1]}"
    )


def check() -> None:
    for owner, callers in _CALLS.items():
        for caller, names in callers.items():
            if missing := set(names.split()) - _names_used(getattr(owner, caller, None)):
                differs(f"{owner.__name__}.{caller} does not use {', '.join(sorted(missing))}")
    if deepspeed.__version__.split("+")[0] not in TESTED_VERSIONS:
        warnings.warn(
            f"ds-collage is tested with DeepSpeed {' and '.join(TESTED_VERSIONS)}. {deepspeed.__version__} has the "
            "same hooks, so it goes on.",
            stacklevel=2,
        )
