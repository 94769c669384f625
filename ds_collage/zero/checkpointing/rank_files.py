"""The files beyond the model's and the shards' that DeepSpeed reads for one rank: its experts' and its layers'."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from deepspeed import comm
from deepspeed.moe.layer import MoE

from ds_collage.checkpoint import experts, names
from ds_collage.compat import versions
from ds_collage.compat.engine import Engine
from ds_collage.zero.shards import tensor_parallel_rank_and_size


def _expert_layers(engine: Engine) -> Iterator[tuple[str, Any]]:
    """Yields each expert layer with its name. Only some releases have AutoEP, so its class is not imported."""
    if engine.has_moe_layers:
        for name, layer in engine.module.named_modules():
            if isinstance(layer, MoE) or getattr(layer, "_is_autoep_layer", False):
                yield name, layer


def _prefix(name: str, layer: Any) -> str:
    return f"{name}.{experts.IN_MOE_LAYER if isinstance(layer, MoE) else experts.IN_AUTOEP_LAYER}".lstrip(".")


def local_experts(engine: Engine) -> experts.LocalExperts:
    held = experts.LocalExperts()
    for name, layer in _expert_layers(engine):
        group = engine.expert_parallel_group[layer.expert_group_name if isinstance(layer, MoE) else layer.ep_group_name]
        held.add_layer(_prefix(name, layer), layer.num_experts, comm.get_rank(group), comm.get_world_size(group))
    return held


def for_this_rank(engine: Engine, folder: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Each file, with the model's own tensors under the names that they have in it."""
    model_rank, held = versions.checkpoint_model_rank(engine), local_experts(engine)
    for index, (name, layer) in enumerate(_expert_layers(engine)):
        own = {held.global_name(key): param for key, param in layer.named_parameters(name)}
        for expert in held.numbers[_prefix(name, layer)]:
            path = names.expert_file(folder, model_rank, index, expert)
            if isinstance(layer, MoE) or path.exists():  # at stage 3, AutoEP's are in the shards alone
                yield path, own
    if engine.pipeline_parallelism and not engine.has_moe_layers:
        tensor_rank, _ = tensor_parallel_rank_and_size(engine)
        for index, layer in enumerate(engine.module.forward_funcs):
            if hasattr(layer, "load_state_dict"):
                found = engine.module.ckpt_layer_path_list(str(folder), index)
                path = (
                    found[tensor_rank]
                    if tensor_rank < len(found)
                    else engine.module.ckpt_layer_path(str(folder), index)
                )
                yield Path(path), dict(layer.named_parameters())
