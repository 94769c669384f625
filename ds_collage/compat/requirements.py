"""Every attribute of DeepSpeed that ds-collage uses, and the check that the installed version has them all.

This imports nothing of DeepSpeed until it checks, so that any version can be told what it lacks. The names that are
patched stand in entry/patches.py, and imported names fail by themselves.
"""

import dis
import functools
import inspect
import pkgutil
import re
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any, NoReturn

from ds_collage._errors import warn

TESTED_VERSIONS = ("0.18.4", "0.18.9", "0.19.6", "0.19.9", "0.20.2", "0.20.3", "0.20.4")

ENGINE = "deepspeed.runtime.engine:DeepSpeedEngine"
STAGE12 = "deepspeed.runtime.zero.stage_1_and_2:DeepSpeedZeroOptimizer"
STAGE3 = "deepspeed.runtime.zero.stage3:DeepSpeedZeroOptimizer_Stage3"
INIT = "deepspeed.runtime.zero.partition_parameters:Init"  # which gives parameters their ds_ attributes

# By the first tested version that has them: each owner's attributes that are read, written or overridden.
# fmt: off
ATTRIBUTES = {
    "0.18.4": {
        ENGINE: """_config backward basic_optimizer bfloat16_enabled checkpoint_engine client_optimizer
            communication_data_type config data_parallel_group destroy device dp_world_size dynamic_loss_scale
            dynamic_loss_scale_args expert_data_parallel_group expert_parallel_group fp16_enabled get_data_types
            get_global_grad_norm global_rank global_samples global_steps gradient_accumulation_steps gradient_clipping
            has_moe_layers load_checkpoint load_universal_checkpoint local_rank loss_scale monitor mp_world_size mpu
            num_experts optimizer optimizer_name param_names pipeline_parallelism save_checkpoint scheduler_params
            seq_data_parallel_group seq_dp_world_size seq_parallel_group skipped_steps step timers train_batch_size
            train_micro_batch_size_per_gpu wall_clock_breakdown was_step_applied zero_nvme_offload_optimizer
            zero_optimization zero_optimization_stage""",
        STAGE12: """_configure_master_weights _global_grad_norm all_grad_tensors allgather_bucket_size
            averaged_gradients bit16_groups_flat buffered_reduce_fallback clear_grad_attribute clip_grad
            complete_grad_norm_calculation_for_cpu_offload contiguous_gradients copy_grads_in_partition cpu_offload
            cpu_offload_pin_memory device dp_process_group dtype flatten_dense_tensors_aligned get_all_grad_tensors
            get_data_parallel_partitions get_flat_partition get_grad_norm_direct get_gradient_for_reduction
            get_param_gradient_attribute get_param_id grad_accum gradient_accumulation_dtype has_overflow
            has_overflow_partitioned_grads_serial independent_gradient_partition_epilogue initialize_optimizer_states
            ipg_buckets is_param_in_current_partition load_state_dict local_overflow loss_scale loss_scaler
            micro_step_id nccl_start_alignment_factor norm_for_param_grads offload_states offloaded_states optimizer
            overflow overlap_comm parallel_partitioned_bit16_groups param_buffer_of_bit16_for_cpu_offload_groups
            param_dict param_groups param_names params_already_reduced partition_gradients ready_for_gradients
            real_dp_process_group reduce_gradients reduce_ipg_grads reduction_stream refresh_fp32_params reload_states
            reset_cpu_buffers round_robin_bit16_groups scaled_global_norm sequence_parallel_size setup_buckets
            single_partition_of_fp32_groups state state_dict step temp_grad_buffer_for_cpu_offload
            temp_grad_buffer_for_gpu_offload timers use_grad_accum_attribute zero_grad""",
        STAGE3: """_DeepSpeedZeroOptimizer_Stage3__param_id_to_grad_partition _configure_master_weights
            _create_fp32_partitions _global_grad_norm _partition_all_parameters _partitioned_params_swap_out _pre_step
            _swappable_optimizer_subgroup checkpoint_event_epilogue checkpoint_event_prologue clip_grad device
            dp_process_group empty_partition_cache fp16_groups fp16_partitioned_groups fp16_partitioned_groups_flat
            fp16_partitioned_groups_flat_numel fp32_partitioned_groups_flat get_full_hp_param get_grad_norm_direct
            get_local_fp32_param grad_partitions_flat_buffer initialize_optimizer_states load_state_dict loss_scale
            loss_scaler lp_param_buffer master_weights_and_grads_dtype module n_caching_allocator_flushes
            offload_optimizer offload_optimizer_pin_memory offload_states offloaded_states optimizer optimizer_swapper
            overflow param_groups param_names parameter_offload persistent_parameters reduce_and_partition_stream
            refresh_fp32_params reload_states
            set_fp32_grad_for_param set_full_hp_param set_local_grad_for_param set_local_hp_param state_dict step
            sub_group_to_group_id timers update_fp32_grad_for_param_vectorized zero_grad""",
        INIT: """ds_active_sub_modules ds_id ds_numel ds_process_group ds_secondary_tensor ds_shape ds_status ds_tensor
            final_location partition_numel""",
        "deepspeed.runtime.zero.partitioned_param_coordinator:PartitionedParameterCoordinator": "release_and_reset_all",
        "deepspeed.runtime.config:DeepSpeedConfig": "_param_dict",
        "deepspeed.runtime.bf16_optimizer:BF16_Optimizer":
            "bf16_groups dp_process_group optimizer param_names real_dp_process_group",
        "deepspeed.runtime.engine": "ZERO_OPTIMIZATION",
        "deepspeed.comm":
            "all_gather all_gather_into_tensor all_reduce broadcast get_global_rank get_rank get_world_size",
        "deepspeed": "init_distributed",
        "deepspeed.launcher.runner": "EXPORT_ENVS",
        "deepspeed.checkpoint.ds_to_universal": "merge_tp_slices",
        "deepspeed.checkpoint.universal_checkpoint": "load_hp_checkpoint_state",
        "deepspeed.runtime.lr_schedules": "VALID_LR_SCHEDULES",
        "deepspeed.runtime.fp16.loss_scaler:DynamicLossScaler":
            "cur_hysteresis cur_iter cur_scale dynamic last_overflow_iter scale_loss update_scale",
        "deepspeed.accelerator.abstract_accelerator:DeepSpeedAccelerator":
            """communication_backend_name current_device_name current_stream device_name empty_cache memory_stats
            pin_memory resolves_data_dependency set_device stream synchronize""",
        "deepspeed.runtime.zero.partition_parameters:GatheredParameters": "enabled params",
        "deepspeed.runtime.pipe.engine:PipelineEngine": "eval_batch is_last_stage train_batch",
        "deepspeed.runtime.pipe.module:PipelineModule":
            """ckpt_layer_path ckpt_layer_path_list ds_pipe_replicated forward_funcs get_tied_weights_and_groups parts
            stage_id""",
        "deepspeed.monitor.monitor:MonitorMaster": "enabled write_events",
        "deepspeed.utils.timer:SynchronizedWallClockTimer": "log",
        "deepspeed.moe.layer:MoE": "expert_group_name num_experts",
        "deepspeed.moe.experts:Experts": "group_name",
        "deepspeed.runtime.checkpoint_engine.checkpoint_engine:CheckpointEngine": "is_decoupled",
        "deepspeed.runtime.zero.parameter_offload:DeepSpeedZeRoOffload": "get_param_coordinator",
        "deepspeed.runtime.swap_tensor.partitioned_optimizer_swapper:PartitionedOptimizerSwapper":
            "release_swap_buffers swap_in_optimizer_state swap_out_optimizer_state swap_params_info",
        "deepspeed.runtime.swap_tensor.optimizer_utils:OptimizerStateSwapInfo": "get_compute_tensors get_swap_paths",
        "deepspeed.utils.tensor_fragment:tensor_fragment":
            "get_hp_fragment hp_fragment lp_fragment_address optim_fragment",
        "deepspeed.module_inject.auto_tp:AutoTP": "_replace_module mp_group mp_size update_linear_policies",
    },
    "0.19.6": {
        ENGINE: "_cast_module_mixed_precision checkpoint_mp_rank ds_zero_placement_family",
        STAGE3: "sub_group_process_groups",
        "deepspeed.module_inject.auto_ep_layer:AutoEPMoELayer": "_is_autoep_layer ep_group_name num_experts",
        "deepspeed.module_inject.auto_ep:AutoEP": "ep_parser",
        "deepspeed.module_inject.auto_ep_config:MoELayerSpec":
            """expert_w1_name expert_w2_name experts_name moe_module_name router_logits_capture_layer_name router_name
            shared_experts_gate_name shared_experts_name""",
    },
    "0.19.9": {
        STAGE12: "_use_compact_grad_partition_buffer _zero_padding compute_grad_norm",
        "deepspeed.runtime.engine": "keep_in_fp32_pattern",
        "deepspeed.module_inject.auto_ep_config:MoELayerSpec": "e_score_correction_bias_path",
        "deepspeed.runtime.zero.stage_1_and_2:GradPartitionBufferGroup": "flat_partition",
    },
    "0.20.2": {
        STAGE3: "_fill_missing_grad_partitions aliased_fp32_sub_groups grad_partitions_flat_buffers lp_param_buffers",
        "deepspeed.runtime.engine": "tensors_to_keep_in_fp32",
        "deepspeed.module_inject.auto_tp:AutoTP": "_replace_untied_input_embedding",
    },
}
# fmt: on
# An override is no use unless DeepSpeed still calls it: for each caller, the names that its body must use.
CALLERS = {
    f"{ENGINE}.__init__": "_configure_distributed_model _configure_optimizer",
    f"{ENGINE}._configure_optimizer": "_do_optimizer_sanity_check",
    f"{ENGINE}.backward": "torch_autocast_z0_gradscaler",
    f"{ENGINE}.load_checkpoint": "_load_zero_checkpoint zero_nvme_offload_optimizer",
    "deepspeed.utils:safe_get_full_fp32_param": "get_full_hp_param",
    "deepspeed.utils:safe_set_full_fp32_param": "set_full_hp_param",
    "deepspeed.utils.tensor_fragment:get_full_hp_grad": "_hp_mapping",
    "deepspeed.utils:safe_get_full_grad": "get_full_hp_grad",
    f"{STAGE12}.__init__": "_configure_master_weights get_data_parallel_partitions initialize_optimizer_states",
    f"{STAGE12}.step": "_global_grad_norm micro_step_id averaged_gradients all_grad_tensors",
    f"{STAGE12}.reduce_ipg_grads": "copy_grads_in_partition params_already_reduced",
    f"{STAGE12}.independent_gradient_partition_epilogue": "get_all_grad_tensors get_flat_partition",
    f"{STAGE12}.scaled_global_norm": "get_grad_norm_direct complete_grad_norm_calculation_for_cpu_offload",
    f"{STAGE3}.__init__": "_configure_master_weights",
    f"{STAGE3}.step": "_pre_step",
    f"{STAGE3}.partition_grads": "_DeepSpeedZeroOptimizer_Stage3__param_id_to_grad_partition",
    f"{STAGE3}._create_fp32_partitions": "_swappable_optimizer_subgroup",
}


def _version() -> str:
    return pkgutil.resolve_name("deepspeed:__version__")


def is_before(version: str) -> bool:
    installed, other = ([int(part) for part in re.findall(r"\d+", text)[:3]] for text in (_version(), version))
    return installed < other


def raise_unsupported(detail: str) -> NoReturn:
    raise RuntimeError(
        f"ds-collage cannot work with DeepSpeed {_version()}: {detail}. It supports {TESTED_VERSIONS[0]} to "
        f'{TESTED_VERSIONS[-1]}. Run: pip install "deepspeed>={TESTED_VERSIONS[0]},<={TESTED_VERSIONS[-1]}"'
    )


def warn_if_untested() -> None:
    if _version().split("+")[0] not in TESTED_VERSIONS:
        warn(
            f"ds-collage is tested with DeepSpeed {', '.join(TESTED_VERSIONS)}. {_version()} has every name that "
            "ds-collage uses, so training continues. To check the results, run: ds-collage doctor"
        )


def _code_of(function: object) -> Iterator[CodeType]:
    """Yields a function's code, and that of the functions it decorates. Some decorators do not set __wrapped__."""
    function = getattr(function, "fget", getattr(function, "__func__", function))
    if inspect.isfunction(function):
        yield function.__code__
    if inspect.isfunction(function) and function.__closure__:
        for inner in inspect.getclosurevars(function).nonlocals.values():
            if inner is not function:
                yield from _code_of(inner)


@functools.cache
def _assigned_in(code: CodeType) -> set[str]:
    return {instruction.argval for instruction in dis.get_instructions(code) if instruction.opname == "STORE_ATTR"}


def names_used(function: object) -> set[str]:
    return {name for code in _code_of(function) for name in code.co_names}


def names_stored(function: object) -> set[str]:
    return {name for code in _code_of(function) for name in _assigned_in(code)}


def assigns(owner: type, name: str, inherited: bool = True) -> bool:
    """Whether a method of the class assigns this attribute, which is how to find one without an instance."""
    classes = owner.__mro__ if inherited else [owner]
    codes = (code for kind in classes for method in vars(kind).values() for code in _code_of(method))
    return any(name in code.co_names and name in _assigned_in(code) for code in codes)


def _resolve(path: str) -> Any:
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        raise_unsupported(f"it has no {path.replace(':', '.')}")


def require(path: str, name: str, wrapper: Callable[..., Any] | None = None) -> None:
    """Raises unless the module or class has this attribute, and `wrapper` takes the same number of arguments."""
    owner, full_name = _resolve(path), f"{path.rpartition(':')[2]}.{name}"
    if not hasattr(owner, name) and not (isinstance(owner, type) and assigns(owner, name)):
        raise_unsupported(f"it has no {full_name}")
    if wrapper is not None:
        spec = inspect.getfullargspec(inspect.unwrap(getattr(owner, name)))
        try:
            if not spec.varargs:  # a decorator may hide them
                inspect.signature(wrapper).bind(None, *spec.args)
        except TypeError:
            raise_unsupported(f"{full_name} takes other arguments")


def check_attributes() -> None:
    for version, by_owner in ATTRIBUTES.items():
        if version == TESTED_VERSIONS[0] or not is_before(version):
            for owner, names in by_owner.items():
                for name in names.split():
                    require(owner, name)
    for caller, names in CALLERS.items():
        if missing := sorted(set(names.split()) - names_used(_resolve(caller))):
            raise_unsupported(f"{caller.partition(':')[2]} does not use {', '.join(missing)}")
