"""DeepSpeed's AutoTP for a model that is about to become a pipeline, which `autotp_size` cannot serve."""

from typing import Any

import torch

from ds_collage.zero.releases import engines


def split_linear_layers(model: Any, group: Any) -> dict[str, Any]:
    """Follows the model's own plan for its blocks. Returns what a universal checkpoint must know of the split."""
    if not engines.SPLITS_EMBEDDINGS:
        raise engines.lacks("--tp together with --pp")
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
