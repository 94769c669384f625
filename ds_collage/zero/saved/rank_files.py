"""The files beyond the model's and the shards' that DeepSpeed reads for one rank: its experts' and its layers'."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from deepspeed import comm
from deepspeed.moe.layer import MoE

from ds_collage.checkpoint import experts, names
from ds_collage.zero import replicas
from ds_collage.zero.engine import Engine
from ds_collage.zero.releases import engines


def _expert_layers(engine: Engine) -> Iterator[tuple[str, Any, int]]:
    """Each with its name, and the number of this rank's first expert. Only some releases have AutoEP."""
    for name, layer in engine.module.named_modules() if engine.has_moe_layers else ():
        if isinstance(layer, MoE) or type(layer).__name__ == "AutoEPMoELayer":
            group = layer.expert_group_name if isinstance(layer, MoE) else layer.ep_group_name
            yield name, layer, comm.get_rank(engine.expert_parallel_group[group]) * layer.num_local_experts


def first_experts(engine: Engine) -> dict[str, int]:
    """For experts.renumbered."""
    return {f"{name}.{experts.IN_LAYER}".lstrip("."): first for name, _, first in _expert_layers(engine)}


def of(engine: Engine, folder: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Each file, with the model's own tensors under the names that they have in it."""
    model_rank, firsts = engines.model_rank_in_file_names(engine), first_experts(engine)
    for index, (name, layer, first) in enumerate(_expert_layers(engine)):
        own = {experts.renumbered(key, firsts): param for key, param in layer.named_parameters(name)}
        for expert in range(first, first + layer.num_local_experts):
            path = names.expert_file(folder, model_rank, index, expert)
            if isinstance(layer, MoE) or path.exists():  # at stage 3, AutoEP's are in the shards alone
                yield path, own
    if engine.pipeline_parallelism and not engine.has_moe_layers:
        tensor_rank, _ = replicas.tensor_parallel_place(engine)
        for index, layer in enumerate(engine.module.forward_funcs):
            if hasattr(layer, "load_state_dict"):
                found = engine.module.ckpt_layer_path_list(str(folder), index)
                path = (
                    found[tensor_rank]
                    if tensor_rank < len(found)
                    else engine.module.ckpt_layer_path(str(folder), index)
                )
                yield Path(path), dict(layer.named_parameters())
