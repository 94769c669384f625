"""Plans what one rank takes from a checkpoint of any size and stage. Making a plan checks it, and changes nothing."""

import copy
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from deepspeed import DeepSpeedEngine, comm
from deepspeed.moe.layer import MoE
from deepspeed.runtime.zero.partition_parameters import GatheredParameters
from torch import Tensor
from torch.nn import Parameter

from ds_collage._errors import CheckpointError
from ds_collage.checkpoint import experts, metadata, names, saved_ranks
from ds_collage.checkpoint.folder import Folder
from ds_collage.checkpoint.saved_shards import ANOTHER_MODEL, RESHARD_IT, SavedParameters, Wanted, stage3_parts
from ds_collage.checkpoint.universal import UniversalSource
from ds_collage.compat import versions
from ds_collage.compat.versions import config_of, is_trained, shape_of
from ds_collage.state import restoring
from ds_collage.storage.modes import WEIGHT
from ds_collage.zero.optimizer import state_dict
from ds_collage.zero.shards import tensor_parallel_rank_and_size

_BULK = ("module", "optimizer", "frozen_param_fragments")


class LoadPlan:
    path: Path  # the model_states.pt file to load
    model: dict[str, Any]  # that file's content, as DeepSpeed will be given it
    source: restoring.Source | None  # fills the shards; None if this load needs only that file
    deepspeed_reads_experts = False  # whether DeepSpeed itself loads the experts' files

    def __init__(self, engine: DeepSpeedEngine, folder: Folder, call: dict[str, Any]) -> None:
        self.engine, self.folder, self.call = engine, folder, call
        self.with_moments = call["load_optimizer_states"] and not call["load_module_only"]
        self._places, self._experts = engine.optimizer.weights.placements, local_experts(engine)

    def locate(self, param: Tensor) -> experts.Location:
        return self._locations[param]

    @functools.cached_property
    def _locations(self) -> dict[Tensor, experts.Location]:
        return {param: self._experts.locate(name, shape_of(param)) for param, name in self.engine.param_names.items()}

    @property
    def skips_trained(self) -> bool:
        """Whether the trained weights come from the shards, so that the model's file need not supply them."""
        return self.source is not None and self.call["custom_load_fn"] is None

    def restore_untrained(self) -> None:
        """Restores the frozen weights and buffers that are in no shard and that DeepSpeed has not loaded."""
        raise NotImplementedError

    def _untrained(self) -> list[Any]:
        return [
            param for param in self.engine.module.parameters() if param not in self._places and shape_of(param).numel()
        ]

    def _model_file_for_deepspeed(self, saved: dict[str, Any], module: Any) -> dict[str, Any]:
        """Returns the model file's content. What the scheduler and the client keep is copied out of the mapped file."""
        rest = {key: value for key, value in saved.items() if key not in (*_BULK, "param_shapes")}
        self.folder.check_file(self.path, but=[saved.get(key) for key in _BULK])
        self.folder.check(rest)
        return {
            **saved,  # param_shapes has no tensor, and is slow to copy
            **copy.deepcopy(rest),
            **dict.fromkeys(_BULK),
            "module": module,
            "mp_world_size": self.engine.mp_world_size,
        }

    def _check_nothing_left_over(self, source: restoring.Source, known: set[str]) -> None:
        own = set(map(experts.as_first, known))
        if extra := sorted(name for name in source.names() if name not in known and experts.as_first(name) not in own):
            raise CheckpointError(
                f"{source.origin} has state for {extra[0]}, which this job does not train. {ANOTHER_MODEL}"
            )

    def _check_experts(self, saved: dict[str, Any]) -> None:
        counts, own = saved.get("num_experts") or [], getattr(self.engine, "num_experts", None) or []
        if counts and counts != own:
            raise CheckpointError(
                f"{self.path} has layers of {counts} experts, and this model of {own}. {ANOTHER_MODEL}"
            )


class NativeLoadPlan(LoadPlan):
    def __init__(self, engine: DeepSpeedEngine, folder: Folder, call: dict[str, Any]) -> None:
        super().__init__(engine, folder, call)
        self._rank, self._stage3 = comm.get_rank(engine.seq_data_parallel_group), engine.optimizer.stage == 3
        self._rank_share = (self._rank + 0.5) / engine.seq_dp_world_size
        model_rank, data_first = versions.checkpoint_model_rank(engine), config_of(engine).get(metadata.DATA_FIRST)
        self.path = saved_ranks.model_file(folder.path, model_rank, self._rank, self._stage3)
        if not self.path.exists() and (first := saved_ranks.model_file(folder.path, 0)).exists():
            self._check_layout(folder.open(first))
        self._check_layout(folder.open(self.path))
        self._saved = saved_ranks.SavedRanks(folder, self.path, model_rank, self.with_moments, bool(data_first))
        self._same_layout = (self._saved.size, self._saved.stage3) == (engine.seq_dp_world_size, self._stage3)
        if not experts.are_movable(self._saved.model):
            self._experts = experts.LocalExperts()
        # DeepSpeed would refuse AutoEP's experts at another size or stage, so they go into the model's file here.
        self.deepspeed_reads_experts = engine.has_moe_layers and not self._saved.experts.stacked
        self._check_module()
        self.source = self._find_shards()
        self._frozen = self._find_untrained()
        self.model = self._model_file_for_deepspeed(self._saved.model, self._module())
        if self._stage3 and self._same_layout:
            self.model["frozen_param_fragments"] = self._saved.model.get("frozen_param_fragments")
        folder.check([self.model["frozen_param_fragments"], self._needed(self.model["module"] or {}, self._own())])
        if not self._saved.experts.stacked:
            for path, own in expert_and_layer_files(engine, folder.path):
                folder.check(self._needed(folder.open(path), own))

    def _own(self) -> dict[str, Any]:
        return dict(self.engine.module.named_parameters(remove_duplicate=False))

    def _needed(self, saved: dict[str, Any], own: dict[str, Any]) -> list[Any]:
        return [value for name, value in saved.items() if not (self.skips_trained and own.get(name) in self._places)]

    def _check_layout(self, saved: dict[str, Any]) -> None:
        engine = self.engine
        in_layers = engine.pipeline_parallelism and not engine.has_moe_layers
        if saved["mp_world_size"] != engine.mp_world_size or (saved["module"] is None) != in_layers:
            raise CheckpointError(
                f"{self.folder.path} was saved under other tensor or pipeline degrees, on {saved['mp_world_size']} "
                f"model-parallel ranks, and this job has {engine.mp_world_size}. {RESHARD_IT}"
            )
        self._check_experts(saved)

    def _check_module(self) -> None:
        if (saved := self._saved.model.get("module")) is None or self.call["custom_load_fn"]:
            return  # a pipeline keeps a file for each layer
        own = self.engine.module.state_dict(keep_vars=True)
        for name in own.keys() & saved.keys():
            is_sharded = self.engine.mp_world_size > 1 or (self._saved.stage3 and isinstance(own[name], Parameter))
            if torch.is_tensor(own[name]) and not is_sharded and shape_of(own[name]) != saved[name].shape:
                raise CheckpointError(
                    f"{self.path} has {name} in shape {tuple(saved[name].shape)}, and this model in "
                    f"{tuple(shape_of(own[name]))}. {ANOTHER_MODEL}"
                )
        strict = self.call["load_module_strict"] and not self.deepspeed_reads_experts
        if strict and (odd := sorted(name for name in own.keys() ^ saved.keys() if not self._experts.is_stacked(name))):
            raise CheckpointError(f"{self.path} and this model differ: only one of them has {odd[0]}. {ANOTHER_MODEL}")

    @functools.cached_property
    def _model_weights(self) -> SavedParameters:
        """The 16-bit weights that stages 0 to 2 save beside the shards."""
        found = SavedParameters(self.path, self.folder)
        for name, value in (self._saved.model["module"] or {}).items():
            if isinstance(value, Tensor):
                found.add_whole(name, value)
        for piece in self._saved.experts.stacked_weights(self._experts):
            found.add(piece)
        return found

    def _find_shards(self) -> SavedParameters | None:
        saved, engine = self._saved, self.engine
        if self.call["load_module_only"] and not saved.stage3:
            return self._model_weights if self._stage3 else None
        if experts.are_movable(saved.model):
            wanted = [part for shard in engine.optimizer.shards for part in restoring.wanted_by(shard, self.locate)]
            saved.find_trained(wanted, self._rank_share)
        elif self._same_layout and saved.has_zero() == engine.zero_optimization():
            widest = max(engine.expert_parallel_group.values(), key=comm.get_world_size)
            rank = self._rank if saved.has_zero() else comm.get_rank(widest)
            saved.add_trained(rank, state_dict.ranks_in(engine.optimizer))
        else:
            raise CheckpointError(
                f"{self.folder.path} has experts under tensor or pipeline parallelism, or both AutoEP's and "
                "DeepSpeed's MoE layers. It loads only on as many ranks, and at the same stage."
            )
        self._check_nothing_left_over(saved.trained, {engine.param_names[param] for param in self._places})
        return saved.trained

    def _own_part(self, param: Any) -> Wanted:
        name, _, offset = self.locate(param)
        if not self._stage3:
            return Wanted(name, offset, param.numel())
        ranks = comm.get_rank(param.ds_process_group), comm.get_world_size(param.ds_process_group)
        ((start, _, size),) = stage3_parts([param.ds_numel], *ranks)
        return Wanted(name, offset + start, size)

    def _find_untrained(self) -> list[tuple[Any, SavedParameters]]:
        """Finds the frozen weights that DeepSpeed cannot load, because they were partitioned otherwise than here."""
        if not (self._saved.stage3 or self._stage3) or self._same_layout:
            return []
        wanted = {param: self._own_part(param) for param in self._untrained()}
        if self._saved.stage3:
            self._saved.find_frozen(wanted.values(), self._rank_share)
        found = self._saved.untrained if self._saved.stage3 else self._model_weights
        wanted = {param: part for param, part in wanted.items() if part.name in found}
        for param, part in wanted.items():
            found.check(name := part.name, self.locate(param).shape, part.start, part.size)
            found.verify([part], [WEIGHT])
            local = param.ds_tensor if self._stage3 else None
            if local is not None and (local.dtype != param.dtype or local.numel() != param.partition_numel()):
                raise CheckpointError(f"{name} is frozen, and quantized or on NVMe in this job. {RESHARD_IT}")
        return [(param, found) for param in wanted]

    def _module(self) -> Any:
        """Returns the model's state dict as this job would have saved it. At stage 3 its parameters are empty."""
        if (module := copy.copy(self._saved.model.get("module"))) is None:
            return None
        for name, param in self._own().items():
            is_stacked = bool(self._saved.experts.stacked) and self._experts.is_stacked(name)
            in_shards = self._saved.stage3 or (self.skips_trained and param in self._places)
            if is_stacked and not self._stage3 and not in_shards:
                module[name] = self._read_stacked_experts(param)
            elif is_stacked or (name in module and self._saved.stage3 != self._stage3):
                module[name] = param.new_empty(0) if self._stage3 else param.detach()
        return module

    def _read_stacked_experts(self, param: Tensor) -> Tensor:
        part, found = self._own_part(param), self._model_weights
        found.check(part.name, self.locate(param).shape, part.start, part.size)
        found.verify([part], [WEIGHT])
        return torch.cat([saved[WEIGHT] for _, saved in found.parts([part])]).view(param.shape)

    @torch.no_grad()
    def restore_untrained(self) -> None:
        if self._frozen:
            self.engine.optimizer.release_gathered()
        for param, found in self._frozen:
            target = self.engine.optimizer.storage_of(param).data
            flat = target.contiguous().view(-1)
            for elements, saved in found.parts([self._own_part(param)]):
                flat[elements] = saved[WEIGHT]
            if not target.is_contiguous():
                target.copy_(flat.view_as(target))


class UniversalLoadPlan(LoadPlan):
    source: UniversalSource

    def __init__(self, engine: DeepSpeedEngine, folder: Folder, call: dict[str, Any]) -> None:
        super().__init__(engine, folder, call)
        self.source = UniversalSource(folder, *tensor_parallel_rank_and_size(engine))
        self.path = saved_ranks.model_file(folder.path, 0, stage3=engine.optimizer.stage == 3)
        self._check_experts(saved := folder.open(self.path))
        module = saved.get("module") or {}
        own = {name: self._experts.global_name(name) for name, _ in engine.module.named_buffers()}
        self._buffers = {name: module[own[name]] for name in own if own[name] in module}
        if odd := [
            name for name, value in self._buffers.items() if engine.module.get_buffer(name).shape != value.shape
        ]:
            raise CheckpointError(f"{self.path} has {odd[0]} in another shape than this model. {ANOTHER_MODEL}")
        folder.check(self._buffers)
        self.model = self._model_file_for_deepspeed(saved, self._buffers)
        if call["load_module_strict"] and not engine.pipeline_parallelism:
            self._check_nothing_left_over(self.source, {*engine.param_names.values(), *engine.module.state_dict()})
        names = self.source.names()
        frozen = {param: self.locate(param) for param in self._untrained() if not is_trained(param)}
        self._frozen = {param: location for param, location in frozen.items() if location.name in names}
        for param, (name, shape, offset) in self._frozen.items():
            self.source.check(name, shape, 0, 0, param)
            self.source.verify([Wanted(name, offset, shape_of(param).numel())], [WEIGHT])

    @torch.no_grad()
    def restore_untrained(self) -> None:
        """Restores the frozen weights, and the buffers, which DeepSpeed's universal load leaves out before 0.20."""
        for name, value in self._buffers.items():
            self.engine.module.get_buffer(name).copy_(value)
        for param, (name, _, offset) in self._frozen.items():
            value = self.source.read(name, offset, shape_of(param).numel(), param)[WEIGHT]
            with GatheredParameters([param], modifier_rank=0):
                param.data.copy_(value.view(shape_of(param)))
            self.folder.release(value)


def _expert_layers(engine: DeepSpeedEngine) -> Iterator[tuple[str, Any]]:
    """Yields each expert layer with its name. Only some versions have AutoEP, so its class is not imported."""
    if engine.has_moe_layers:
        for name, layer in engine.module.named_modules():
            if isinstance(layer, MoE) or getattr(layer, "_is_autoep_layer", False):
                yield name, layer


def _prefix(name: str, layer: Any) -> str:
    return f"{name}.{experts.IN_MOE_LAYER if isinstance(layer, MoE) else experts.IN_AUTOEP_LAYER}".lstrip(".")


def local_experts(engine: DeepSpeedEngine) -> experts.LocalExperts:
    held = experts.LocalExperts()
    for name, layer in _expert_layers(engine):
        group = engine.expert_parallel_group[layer.expert_group_name if isinstance(layer, MoE) else layer.ep_group_name]
        held.add_layer(_prefix(name, layer), layer.num_experts, comm.get_rank(group), comm.get_world_size(group))
    return held


def expert_and_layer_files(engine: DeepSpeedEngine, folder: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Yields this rank's files of experts and pipeline layers, each with the model's tensors by their names in it."""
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
                found = engine.module.ckpt_layer_path_list(str(folder), index)[tensor_rank:]
                path = found[0] if found else engine.module.ckpt_layer_path(str(folder), index)
                yield Path(path), dict(layer.named_parameters())
