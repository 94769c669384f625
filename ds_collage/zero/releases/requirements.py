"""Every private name of DeepSpeed's that we use, and the check that the installed release has those that we need.

This imports nothing of DeepSpeed's until it checks, so that any release can be told what it lacks.
"""

import functools
import pkgutil
import warnings
from typing import NoReturn

from ds_collage.zero.releases import reading

TESTED_VERSIONS = ("0.18.4", "0.18.9", "0.19.6", "0.19.9", "0.20.2", "0.20.3")

ENGINE = "deepspeed.runtime.engine:DeepSpeedEngine"
STAGE12 = "deepspeed.runtime.zero.stage_1_and_2:DeepSpeedZeroOptimizer"
STAGE3 = "deepspeed.runtime.zero.stage3:DeepSpeedZeroOptimizer_Stage3"
INIT = "deepspeed.runtime.zero.partition_parameters:Init"

# Overriding a method or setting an attribute is no use unless DeepSpeed still looks at it: {user: names in its body}.
NEEDED = {
    f"{ENGINE}.__init__": ["_config", "_configure_distributed_model", "_configure_optimizer"],
    f"{ENGINE}._configure_optimizer": ["_do_optimizer_sanity_check"],
    f"{ENGINE}.backward": ["torch_autocast_z0_gradscaler"],
    f"{ENGINE}.load_checkpoint": ["_load_zero_checkpoint", "zero_nvme_offload_optimizer"],
    f"{ENGINE}._is_supported_optimizer": [],
    f"{ENGINE}._scheduler_from_config": [],
    f"{ENGINE}._copy_recovery_script": [],
    f"{ENGINE}._get_all_ckpt_names": [],
    "deepspeed.runtime.config:DeepSpeedConfig.__init__": ["_param_dict"],
    "deepspeed.utils:safe_get_full_fp32_param": ["get_full_hp_param"],
    f"{STAGE12}.__init__": ["_configure_master_weights", "get_data_parallel_partitions", "initialize_optimizer_states"],
    f"{STAGE12}.step": ["_global_grad_norm", "micro_step_id", "averaged_gradients", "all_grad_tensors"],
    f"{STAGE12}.reduce_ipg_grads": ["copy_grads_in_partition", "params_already_reduced"],
    f"{STAGE12}.independent_gradient_partition_epilogue": ["get_all_grad_tensors", "get_flat_partition"],
    f"{STAGE12}.scaled_global_norm": ["get_grad_norm_direct", "complete_grad_norm_calculation_for_cpu_offload"],
    f"{STAGE3}.__init__": ["_configure_master_weights"],
    f"{STAGE3}.step": ["_pre_step"],
    f"{STAGE3}.partition_grads": ["_DeepSpeedZeroOptimizer_Stage3__param_id_to_grad_partition"],
    f"{STAGE3}._create_fp32_partitions": ["_swappable_optimizer_subgroup"],
    f"{STAGE3}._partitioned_params_swap_out": [],
}
# Only some releases have these, or only some jobs need them.
OTHERS = [
    "_hp_mapping",
    "_zero_padding",
    "_use_compact_grad_partition_buffer",
    "_fill_missing_grad_partitions",
    "_allgather_params_coalesced",
    "_cast_module_mixed_precision",
    "_running_engine_backward",
    "_get_fp32_state_dict_from_zero_checkpoint",
    # To merge the slices of tensor parallelism, and to cut them under a pipeline.
    *("_merge_zero_shards", "_save_checkpoint", "_replace_module", "_replace_untied_input_embedding"),
]


def _version() -> str:
    return pkgutil.resolve_name("deepspeed:__version__")


def differs(detail: str) -> NoReturn:
    raise RuntimeError(
        f"ds-collage cannot work with DeepSpeed {_version()}: {detail}. It supports {TESTED_VERSIONS[0]} to "
        f"{TESTED_VERSIONS[-1]}, and stops here rather than risk a master copy. Run: pip install "
        f'"deepspeed>={TESTED_VERSIONS[0]},<={TESTED_VERSIONS[-1]}"'
    )


@functools.cache
def check() -> None:
    for user, names in NEEDED.items():
        try:
            used = reading.names_used(pkgutil.resolve_name(user))
        except (ImportError, AttributeError):
            differs(f"it has no {user.partition(':')[2]}")
        if missing := sorted(set(names) - used):
            differs(f"{user.partition(':')[2]} does not use {', '.join(missing)}")
    try:
        pkgutil.resolve_name("ds_collage.zero.start.construction")
    except ImportError as error:
        differs(str(error))
    if _version().split("+")[0] not in TESTED_VERSIONS:
        warnings.warn(
            f"ds-collage is tested with DeepSpeed {', '.join(TESTED_VERSIONS)}. {_version()} has the "
            "same hooks, so it goes on.",
            stacklevel=2,
        )
