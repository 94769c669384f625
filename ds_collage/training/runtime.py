"""What the commands need of DeepSpeed: starting the process group, freeing an engine, and AutoTP for a pipeline."""

import os
from typing import Any

import deepspeed
import psutil
import torch
from deepspeed import DeepSpeedEngine
from deepspeed.accelerator import get_accelerator

from ds_collage.compat import versions
from ds_collage.entry import patches


def join_ranks(share_gpu: bool = False) -> None:
    """Joins the job on this rank's device. With `share_gpu`, all ranks take the first GPU.

    NCCL refuses that, so gloo then passes each collective through the host. That is only good for checking results.
    """
    if share_gpu:
        os.environ["LOCAL_RANK"] = "0"  # DeepSpeed takes it for the device's index
        torch.distributed.init_process_group("gloo")  # before DeepSpeed, which would choose NCCL
    if get_accelerator().device_name() != "cpu":
        get_accelerator().set_device(int(os.environ["LOCAL_RANK"]))
    if "OMP_NUM_THREADS" not in os.environ:  # or each rank on a node would start a thread for every core
        cores = min(psutil.cpu_count(logical=False) or 1, torch.get_num_threads())
        torch.set_num_threads(max(1, cores // int(os.environ.get("LOCAL_SIZE", 1))))
    patches.activate()  # stock baselines need its workarounds too
    with versions.without_shm_op():
        deepspeed.init_distributed()


def free_engine(engine: DeepSpeedEngine) -> None:
    """Frees an engine's memory, so that one process can run several in turn. The engine and its model are unusable."""
    params = list(engine.module.parameters())
    engine.destroy()
    # Hooks and DeepSpeed's module variables may still point at these objects, so they are emptied, not just dropped.
    for param in params:
        param.data, param.grad = param.data.new_empty(0), None
        vars(param).clear()
    engine.basic_optimizer.state.clear()
    getattr(engine.basic_optimizer, "_records", {}).clear()
    engine.basic_optimizer.param_groups.clear()
    get_accelerator().empty_cache()


def split_linear_layers(model: Any, group: Any) -> dict[str, Any]:
    """Applies AutoTP to a model before it becomes a pipeline. Returns what a universal checkpoint must know of it."""
    if not versions.SPLITS_EMBEDDINGS:
        raise versions.needs_newer_deepspeed("--tp together with --pp")
    from deepspeed.module_inject.auto_tp import AutoTP
    from deepspeed.module_inject.autotp_config import AutoTPConfig
    from deepspeed.module_inject.layers import collect_autotp_universal_checkpoint_info, set_autotp_mode
    from deepspeed.module_inject.tp_plan_converter import TPPlanConverter

    size = torch.distributed.get_world_size(group)
    plan = {name: style for name, style in model.config.base_model_tp_plan.items() if style in ("colwise", "rowwise")}
    untied = not model.config.tie_word_embeddings  # a tied matrix is shared by two pipeline stages, and stays whole
    if untied:
        (head,) = (name for name, module in model.named_children() if module is model.get_output_embeddings())
        plan[head] = "colwise_gather_output"
    set_autotp_mode(training=True)
    splitter = AutoTP(
        module=model,
        all_reduce_linears=(),
        prefix="",
        state_dict=None,
        linear_layer_setting=(torch.nn.Linear, torch.nn.Embedding),
        orig_layer_impl=None,
        partition_config=AutoTPConfig(tp_size=size, layer_specs=TPPlanConverter.convert(plan)),
        model_config=model.config,
        training_mode=True,
    )
    splitter.mp_size, splitter.mp_group = size, group  # its setter would look for a group of `autotp_size`
    splitter.update_linear_policies()
    splitter._replace_module(model)
    if untied:
        splitter._replace_untied_input_embedding()
    return collect_autotp_universal_checkpoint_info(model)
