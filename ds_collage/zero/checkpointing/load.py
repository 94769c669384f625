"""engine.load_checkpoint: every rank checks all that it will read, and only then does anything change."""

import copy
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from deepspeed import DeepSpeedEngine

from ds_collage._errors import warn
from ds_collage._patching import Original, first_signature, replaced, replaced_if_present
from ds_collage.checkpoint import checksums, files, metadata, verify
from ds_collage.checkpoint.folder import Folder
from ds_collage.compat import versions
from ds_collage.optim.saved_state import FIRST_WITH_CHECKSUMS
from ds_collage.state import restoring
from ds_collage.state.ranks import newest_common_save, raise_on_all_ranks
from ds_collage.zero.checkpointing.load_plan import LoadPlan, NativeLoadPlan, UniversalLoadPlan


def arguments(method: str, *args: Any, **kwargs: Any) -> dict[str, Any]:
    """Returns the arguments of a call of the engine's method by name, with defaults and without the engine."""
    bound = first_signature(DeepSpeedEngine, method).bind(*args, **kwargs)
    bound.apply_defaults()
    return dict(list(bound.arguments.items())[1:])


def load_checkpoint(original: Original, engine: DeepSpeedEngine, *args: Any, **kwargs: Any) -> Any:
    call = arguments("load_checkpoint", engine, *args, **kwargs)
    folder = newest_common_save(Path(call["load_dir"]), call["tag"], engine.load_universal_checkpoint())
    with raise_on_all_ranks():
        plan = _checked_plan(engine, folder, call) if folder else None
    if plan is None:
        return original(engine, **call)  # DeepSpeed reports that there is nothing to load
    path, client_state = _let_deepspeed_load(original, engine, plan, call)
    plan.restore_untrained()
    if plan.source is None:
        engine.optimizer.weights.reset_from_model()
    else:
        engine.optimizer.restore(plan.source, plan.with_moments, not call["load_module_only"], plan.locate)
    client_state.pop(metadata.MODEL_KEY, None)
    if "frozen_param_fragments" in client_state:  # which would keep the file mapped
        client_state["frozen_param_fragments"] = None
    return path, client_state


def _checked_plan(engine: DeepSpeedEngine, folder: Path, call: dict[str, Any]) -> LoadPlan:
    universal = files.is_universal(folder)
    if engine.local_rank <= 0:
        verify.check_listing(folder, model_only=call["load_module_only"] and not universal)
    plan = (UniversalLoadPlan if universal else NativeLoadPlan)(engine, Folder(folder, trusted=True), call)
    if plan.source is not None:
        restoring.check(engine.optimizer, plan.source, plan.with_moments, plan.locate)
        unchecked = plan.source.version >= FIRST_WITH_CHECKSUMS and not (folder / checksums.FOLDER).is_dir()
        if unchecked and engine.global_rank == 0:
            warn(f"ds-collage: {folder} has no {checksums.FOLDER}, so it is loaded unchecked.")
    return plan


def _let_deepspeed_load(original: Original, engine: DeepSpeedEngine, plan: LoadPlan, call: dict[str, Any]) -> Any:
    """Has DeepSpeed load the buffers, scheduler and counters, from a model file as this job would have saved it."""

    def read(path: str, map_location: Any = None) -> Any:
        if Path(path) == plan.path:
            return dict(plan.model)
        return {"optimizer": None} if path.endswith("optim_states.pt") else copy.copy(plan.folder.open(Path(path)))

    stage, folder, universal = engine.optimizer, plan.folder.path, isinstance(plan, UniversalLoadPlan)
    with (
        replaced(
            engine,
            checkpoint_engine=SimpleNamespace(load=read),
            has_moe_layers=plan.deepspeed_reads_experts,
            load_universal_checkpoint=lambda: universal,
            zero_nvme_offload_optimizer=lambda: False,
            _get_all_ckpt_names=lambda *_: [str(plan.path)] * engine.mp_world_size,
            _load_zero_checkpoint=lambda *_, **__: True,
        ),
        versions.optimizer_state_in_model_file(engine),
        replaced(stage, load_state_dict=_nothing, refresh_fp32_params=_nothing),
        replaced_if_present(stage, update_lp_params=_nothing, checkpoint_event_epilogue=_nothing),  # only some stages
        replaced(stage.weights, tracks_writes=False, skips_model_weights=plan.skips_trained),
    ):
        verified = {"load_dir": str(folder.parent), "tag": folder.name, "load_optimizer_states": True}
        return original(engine, **call | verified)


def _nothing(*_: Any, **__: Any) -> None:
    pass
