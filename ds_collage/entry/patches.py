"""The table of everything that ds-collage patches, and the wrappers that every DeepSpeed job passes through.

Those wrappers call DeepSpeed unchanged until a job asks for ds-collage. Only then does `activate` import the rest.
"""

import argparse
import functools
import inspect
import pkgutil
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ds_collage._errors import CheckpointError
from ds_collage._patching import Original, first_signature, wrap
from ds_collage.entry import detect, rank_check, trainer_log, unconverted


class Patch(NamedTuple):
    owner: str  # "module" or "module:Class"
    names: str  # of its attributes, separated by spaces
    function: Callable[..., Any]  # called with the original and its arguments. If scoped: the code that replaces it.
    reason: str
    when: Callable[..., bool] = lambda *_, **__: True  # of those arguments. Other calls go straight to the original.
    needed: bool = True  # False on a version of DeepSpeed that does not need the patch
    scoped: bool = False  # in force only while `function` runs


# Wrappers for every job


def _parse_request(config: Mapping[str, Any]) -> dict[str, Any] | None:
    if not detect.config_mentions_collage(config):
        return None
    from ds_collage.config.request import parse_request

    return parse_request(config)


def _trains(config: Mapping[str, Any], client_optimizer: Any, model: Any) -> bool:
    from ds_collage.config.request import has_something_to_train

    return has_something_to_train(config, client_optimizer, model)


def _initialize(original: Original, *args: Any, **kwargs: Any) -> Any:
    from ds_collage.config import reading, request, rules

    call, source = detect.initialize_arguments(*args, **kwargs)
    config = source if isinstance(source, Mapping) else reading.read_or_leave_to_deepspeed(Path(source))
    if not isinstance(config, dict):
        return original(*args, **kwargs)
    client, model = call.get("optimizer"), call.get("model")
    if (_parse_request(config) is not None and _trains(config, client, model)) or detect.is_collage_optimizer(client):
        activate()
        from ds_collage.zero.setup.build import checked_config

        config = checked_config(config)
    elif client is None and rules.has_collage_optimizer(config):
        config = request.without_training(config)
    else:
        return original(*args, **kwargs)
    for key in ("config", "config_params"):
        if call.get(key) is source:
            return original(**{**call, key: config})
    call["args"].deepspeed_config = config
    try:
        return original(**call)
    finally:
        call["args"].deepspeed_config = source


def _is_supported_optimizer(original: Original, engine: Any, optimizer_name: str) -> bool:
    from ds_collage.config import rules

    if rules.algorithm_of(optimizer_name) or original(engine, optimizer_name):
        return True
    if meant := rules.probably_meant(optimizer_name):
        raise ValueError(f"Unknown optimizer type {optimizer_name!r}. Did you mean {meant!r}?")
    return False


def _configure_distributed_model(original: Original, engine: Any, model: Any) -> None:
    request = _parse_request(config := detect.config_of(engine))
    store = rank_check.post(request)
    if request is not None and _trains(config, engine.client_optimizer, model):
        vars(engine)[detect.REQUEST] = request
    if detect.is_requested(engine):
        activate()
        from ds_collage.zero.setup.low_bits import before_model_setup

        before_model_setup(engine, model)
    original(engine, model)
    if store is not None:
        rank_check.compare(store, None if request is None else rank_check.timeout_for(engine))


def _configure_optimizer(original: Original, engine: Any, client_optimizer: Any, model_parameters: Any) -> None:
    optimizer, config = client_optimizer, detect.config_of(engine)
    if callable(client_optimizer) and not hasattr(client_optimizer, "param_groups"):
        optimizer = client_optimizer(model_parameters)
        client_optimizer = lambda _: optimizer  # noqa: E731 - a factory must not run twice
    if detect.is_collage_optimizer(inner := getattr(optimizer, "optimizer", None)):
        raise TypeError(
            f"{type(inner).__name__} is wrapped in a {type(optimizer).__name__}, for which DeepSpeed would keep fp32 "
            f"master weights. Give deepspeed.initialize the {type(inner).__name__} itself."
        )
    request = _parse_request(config)  # again, since a script may supply its optimizer after deepspeed.initialize
    if request is not None and not _trains(config, optimizer, engine.module):
        request = None
    if request is None and not detect.is_collage_optimizer(optimizer):
        return original(engine, client_optimizer, model_parameters)
    activate()
    from ds_collage.zero.setup.build import configure_optimizer

    configure_optimizer(original, engine, optimizer, model_parameters, request or {})


def _stock_engines() -> Any:
    activate()
    from ds_collage.zero.checkpointing import stock_engines

    return stock_engines


def _fp32_state_dict(_original: Original, *args: Any, **kwargs: Any) -> Any:
    activate()
    from ds_collage.checkpoint.export import fp32_state_dict

    return fp32_state_dict(*args, **kwargs)


def _refuse_ds_to_universal(_original: Any, args: Any, error: type[BaseException] = CheckpointError) -> None:
    raise error(
        f"{args.input_folder} was saved by ds-collage, and loads on any number of ranks and at any stage as it is. For "
        "DeepSpeed's universal format, run: ds-collage reshard CHECKPOINT OUT"
    )


def _converts_collage(args: Any) -> bool:
    return args.input_folder is not None and detect.is_collage_checkpoint(args.input_folder)


def _accelerate_trains_with_collage(optimizer: Any) -> bool:
    state = sys.modules["accelerate.state"].AcceleratorState
    plugin = state().deepspeed_plugin if state._shared_state else None
    is_requested = plugin is not None and _parse_request(plugin.deepspeed_config) is not None
    return is_requested or detect.is_collage_optimizer(optimizer)


def _export_variables(original: Original, *args: Any, **kwargs: Any) -> Any:
    sys.modules[_LAUNCHER].EXPORT_ENVS.append(detect.VARIABLE)
    return original(*args, **kwargs)


def _prepare(original: Original, accelerator: Any, *args: Any, **kwargs: Any) -> Any:
    activate_without_engine()
    from ds_collage.accelerate.prepare import prepare

    return prepare(original, accelerator, rank_check.compare_without_engine, *args, **kwargs)


# The table

_ENGINE = "deepspeed.runtime.engine:DeepSpeedEngine"
_STAGE12 = "deepspeed.runtime.zero.stage_1_and_2:DeepSpeedZeroOptimizer"
_STAGE3 = "deepspeed.runtime.zero.stage3:DeepSpeedZeroOptimizer_Stage3"
_PARTITIONING = "deepspeed.runtime.zero.partition_parameters"
_LAUNCHER = "deepspeed.launcher.runner"
_ACCELERATOR, _TRAINER = "accelerate.accelerator:Accelerator", "transformers.trainer:Trainer"

# fmt: off
ON_IMPORT = [
    Patch("deepspeed", "initialize", _initialize,
          "Checks the config before DeepSpeed reads it", detect.initialize_mentions_collage),
    Patch(_ENGINE, "_is_supported_optimizer", _is_supported_optimizer,
          "DeepSpeed has no registry of optimizer types", lambda _, name: detect.resembles_collage(name)),
    Patch(_ENGINE, "_configure_distributed_model", _configure_distributed_model,
          "Decides whether the job asks, and compares that between ranks"),
    Patch(_ENGINE, "_configure_optimizer", _configure_optimizer, "Builds the optimizer without master weights"),
    Patch(_ENGINE, "load_checkpoint", lambda *args, **kwargs: _stock_engines().load_checkpoint(*args, **kwargs),
          "Verifies a ds-collage checkpoint before a stock engine loads it", detect.stock_loads_collage),
    Patch(_ENGINE, "save_checkpoint", lambda *args, **kwargs: _stock_engines().save_checkpoint(*args, **kwargs),
          "Removes the checksums of a checkpoint that a stock engine overwrites", detect.stock_overwrites_collage),
    *(Patch(owner, "load_state_dict", lambda *args, **kwargs: _stock_engines().load_state_dict(*args, **kwargs),
            "Turns ds-collage's state into master weights and moments", detect.is_collage_state)
      for owner in (_STAGE12, _STAGE3, "deepspeed.runtime.bf16_optimizer:BF16_Optimizer")),
    Patch("deepspeed.utils.zero_to_fp32", "_get_fp32_state_dict_from_zero_checkpoint", _fp32_state_dict,
          "Adds δ to the weights, where it would look for master weights", detect.is_collage_checkpoint),
    Patch("deepspeed.checkpoint.ds_to_universal", "main", _refuse_ds_to_universal,
          "Points to `ds-collage reshard`", _converts_collage),
    Patch(_LAUNCHER, "parse_args", _export_variables, "Passes DS_COLLAGE to the other nodes", detect.has_variables),
]
# Optional: without it, Accelerate compiles DeepSpeedCPUAdam, which is then converted.
IN_ACCELERATE = Patch("accelerate.accelerator", "map_pytorch_optim_to_deepspeed", lambda _, optimizer: optimizer,
                      "Keeps the optimizer under offload", _accelerate_trains_with_collage)
# Installed on import too, but only in a job that sets DS_COLLAGE or has a Collage optimizer.
IN_HUGGING_FACE = [
    *(Patch(_ACCELERATOR, name, _prepare, "Converts the optimizer",
            detect.asks_without_engine) for name in ("prepare", "prepare_model", "prepare_optimizer")),
    Patch("transformers.trainer_callback:CallbackHandler", "on_train_begin", trainer_log.on_train_begin,
          "Has the steps that are logged measure the metrics", detect.holds_collage_optimizer),
    Patch(_TRAINER, "log", trainer_log.log, "Adds the metrics to the log", detect.holds_collage_optimizer),
]


def patches_without_engine() -> list[Patch]:
    """Returns the rows for a job that sets DS_COLLAGE and has no engine. They apply from its first prepare."""
    from ds_collage.accelerate import checkpoints, fsdp, prepare
    from ds_collage.checkpoint import distributed
    from ds_collage.state import checkpoints as saving
    from ds_collage.state.parameters import ParameterStage

    patch, scoped = functools.partial(Patch, when=detect.asks_without_engine), functools.partial(Patch, scoped=True)
    return [
        *IN_HUGGING_FACE,
        patch(_ACCELERATOR, "clip_grad_norm_", prepare.clip_grad_norm_, "torch would round the norm to bf16"),
        patch(_ACCELERATOR, "save_state", checkpoints.save_state, "Keeps the last checkpoint until this one is whole"),
        patch(_ACCELERATOR, "load_state", checkpoints.load_state, "Verifies first"),
        patch(_TRAINER, "_save_optimizer_and_scheduler", checkpoints.save_optimizer, "As for `save_state`"),
        patch(_TRAINER, "_load_optimizer_and_scheduler", checkpoints.load_optimizer, "As for `load_state`"),
        patch(_TRAINER, "_load_from_checkpoint _load_best_model", checkpoints.load_model, "Has FSDP2 read δ too"),
        patch(_ACCELERATOR, "get_state_dict", fsdp.get_state_dict, "Gives weight + δ where FSDP2 would have had fp32"),
        Patch("transformers.modeling_utils:PreTrainedModel", "save_pretrained", fsdp.save_pretrained,
              "Says so in config.json", fsdp.stands_for_fp32),
        Patch("torch.distributed.checkpoint.default_planner", "create_default_local_load_plan",
              distributed.refuse_to_drop_deltas, "It would skip a saved δ in silence",
              lambda *_, **__: detect.variable_is_set()),

        scoped("accelerate.state:AcceleratorState", "_mixed_precision", fsdp.sharding_in_bf16,
               "Keeps FSDP2 from casting to fp32"),
        scoped("accelerate.utils:ProjectConfiguration", "automatic_checkpoint_naming total_limit",
               checkpoints.save_state, "Deletes old checkpoints after the save, and not before"),
        scoped("torch.optim:Optimizer", "state_dict", ParameterStage.with_state_dict,
               "Gives the layout of torch's AdamW"),
        scoped("torch", "load", saving.loading_optimizers, "Keeps the saved moments off the device"),
    ]


def all_patches() -> list[Patch]:
    """Returns the rows for a job with an engine. Those after ON_IMPORT apply once a job has asked."""
    from ds_collage.checkpoint import universal
    from ds_collage.compat import optimizers, versions
    from ds_collage.compat.requirements import is_before
    from ds_collage.zero.checkpointing import load, save, stock_engines
    from ds_collage.zero.optimizer import param_groups, stage0, stage3, stage12
    from ds_collage.zero.setup import build, low_bits
    from ds_collage.zero.weights import hooks

    gathered, ours = f"{_PARTITIONING}:GatheredParameters", detect.is_collage_engine
    scoped = functools.partial(Patch, scoped=True)
    return [
        *ON_IMPORT,
        Patch(_ENGINE, "_cast_module_mixed_precision", low_bits.cast_module,
              "Keeps the low bits of an fp32 model for δ", detect.is_requested, versions.CASTS_SEPARATELY),
        Patch(_ENGINE, "_scheduler_from_config", param_groups.scheduler_from_config,
              "Lets a scheduler count the groups that have nothing to train", ours),
        Patch(_ENGINE, "backward scale", stage0.scale_at_stage0, "Scales an fp16 loss without ZeRO", ours),
        Patch(_ENGINE, "save_checkpoint", save.save_checkpoint, "Makes a save atomic, with checksums", ours),
        Patch(_ENGINE, "load_checkpoint", load.load_checkpoint, "Verifies first, and loads any layout", ours),
        Patch(gathered, "__init__", hooks.init_context, "Notes which parameters may be written"),
        Patch(gathered, "__enter__", hooks.enter_context, "Notes their values before a write"),
        Patch(gathered, "__exit__", hooks.exit_context, "Applies the writes to the shards and to δ"),
        Patch("deepspeed.runtime.pipe.engine:PipelineEngine", "train_batch", versions.train_batch_as_engine,
              "0.18.4 refuses a pipeline's backward without ZeRO", ours, not versions.PIPELINE_MARKS_ITS_BACKWARD),
        Patch(f"{_PARTITIONING}:Init", "_allgather_params_coalesced", versions.wait_for_every_gather,
              "Up to 0.19.6 it waits only for the last all-gather", needed=is_before("0.19.9")),

        scoped("deepspeed.runtime.engine", "DeepSpeedZeroOptimizer", build.configure_optimizer,
               "Makes DeepSpeed build the subclass for stages 1 and 2"),
        scoped("deepspeed.runtime.zero.stage3", "DeepSpeedZeroOptimizer_Stage3", build.configure_optimizer,
               "Makes DeepSpeed build the subclass for stage 3"),
        scoped(_ENGINE, "zero_force_ds_cpu_optimizer _do_optimizer_sanity_check", build.configure_optimizer,
               "Accepts an optimizer that DeepSpeed does not know"),
        scoped(_ENGINE, "torch_autocast_z0_gradscaler", stage0.scale_at_stage0, "Stands in for the loss scaler"),
        scoped(_STAGE3, "fp16_partitioned_groups_flat offload_optimizer_pin_memory", stage3.CollageZeroOptimizerStage3,
               "Has the master weights made from empty tensors"),
        scoped("deepspeed.runtime.zero.partitioned_param_coordinator:PartitionedParameterCoordinator",
               "fetch_sub_module", stage3.CollageZeroOptimizerStage3, "Skips parameters without elements"),
        scoped(_STAGE3, "swap_optimizer", stage3.CollageZeroOptimizerStage3, "Gradients are never on NVMe"),
        scoped(f"{_PARTITIONING}:Init", "partition", hooks.exit_context, "Reads a write while it is still gathered"),
        scoped(_ENGINE, "zero_nvme_offload_optimizer _copy_recovery_script", save.save_checkpoint,
               "The state dict holds NVMe state, and zero_to_fp32.py is ds-collage's"),
        scoped("deepspeed.runtime.checkpoint_engine.torch_checkpoint_engine:TorchCheckpointEngine",
               "save commit zipfile_serialization", save.save_checkpoint, "Notes each file, for its checksums"),
        scoped(_ENGINE, "bfloat16_enabled save_zero_checkpoint", versions.optimizer_state_in_model_file,
               "Without ZeRO, the optimizer's state goes in the model's file"),
        scoped(_ENGINE, "checkpoint_engine has_moe_layers load_universal_checkpoint zero_nvme_offload_optimizer "
               "_get_all_ckpt_names _load_zero_checkpoint", load.load_checkpoint, "Hands DeepSpeed the verified file"),
        scoped(_STAGE3, "load_state_dict refresh_fp32_params checkpoint_event_epilogue", load.load_checkpoint,
               "Leaves the shards to be restored afterwards"),
        scoped(_ENGINE, "_get_all_ckpt_names", stock_engines.load_checkpoint,
               "Hides a resharded checkpoint's extra files for stage 3 from a stock engine; torch.load is wrapped too",
               needed=versions.ONE_UNIVERSAL_LAYOUT),
        scoped(_STAGE12, "update_lp_params", load.load_checkpoint, "There are no master weights to copy from"),
        scoped("deepspeed.checkpoint.ds_to_universal", f"_merge_zero_shards {versions.MERGE_WRITER}",
               universal.merge_tensor_parallel, "Merges tensor-parallel slices in memory"),
        scoped("deepspeed.checkpoint.universal_checkpoint", "FP32_WEIGHT_KEY", universal.UniversalSource,
               "Cuts a tensor-parallel slice out of δ"),
        scoped(_ENGINE, "_running_engine_backward", versions.train_batch_as_engine,
               "Marks the pipeline's backward as the engine's", needed=not versions.PIPELINE_MARKS_ITS_BACKWARD),
        scoped("deepspeed.comm", "all_gather all_gather_into_tensor", versions.wait_for_every_gather,
               "Collects the handles to wait for", needed=is_before("0.19.9")),
        scoped(_STAGE12, "dtype", optimizers.VersionedStage12.setup_buckets,
               "Up to 0.19.6 stage 1 rounds fp32 sums in its buckets", needed=is_before("0.19.9")),
        scoped("deepspeed.runtime.zero.stage_1_and_2", "split_half_float_double", optimizers.VersionedStage12,
               "Up to 0.19.6 it drops every CPU gradient", needed=is_before("0.19.9")),
        scoped(_STAGE3, "optimizer", optimizers.VersionedStage3.offload_states,
               "0.18 offloads states only for FusedAdam", needed=is_before("0.19.6")),
        scoped("deepspeed.comm.torch", "build_shm_op", versions.without_shm_op, "Commands: skips an inference op"),
        scoped("deepspeed.accelerator.cpu_accelerator:CPU_Accelerator", "is_fp16_supported", versions.allowing_fp16,
               "Commands: trains in fp16 on any CPU"),
        scoped(_STAGE12, "step", versions.before_each_step, "Commands: counts memory between backward and the update"),
        scoped("deepspeed.comm", "broadcast", versions.skipping_placeholders, "Probe: skips placeholder weights"),
        scoped("deepspeed.runtime.zero.stage_1_and_2", "all_gather_dp_groups", stage12.stock_using_gather_partitions,
               "Benchmark: gives stock the same collective"),
    ]
# fmt: on


# Installing it

_installed: set[tuple[str, str, Any]] = set()


def _install(patch: Patch, owner: Any, name: str) -> None:
    signature = inspect.signature(patch.function)

    def dispatch(original: Original, /, *args: Any, **kwargs: Any) -> Any:
        try:
            applies = patch.when(*args, **kwargs) and signature.bind(original, *args, **kwargs)
        except Exception:  # arguments that make no sense to us are DeepSpeed's to accept or refuse
            applies = False
        return patch.function(original, *args, **kwargs) if applies else original(*args, **kwargs)

    if (patch.owner, name, patch.function) not in _installed:
        wrap(owner, name, dispatch)
        first_signature(owner, name)  # before a script can wrap it
        _installed.add((patch.owner, name, patch.function))


def _imported_owner(patch: Patch) -> Any:
    module, _, class_name = patch.owner.partition(":")
    return getattr(sys.modules.get(module), class_name, None) if class_name else sys.modules.get(module)


def install_on_import() -> None:
    """Patches the modules that are imported so far. A missing name is left for `activate` to report."""
    patches = [*ON_IMPORT, IN_ACCELERATE] if hasattr(sys.modules.get("deepspeed"), "initialize") else []
    if detect.variable_is_set() or "ds_collage.optim.base" in sys.modules:
        patches += IN_HUGGING_FACE
    for patch in patches:
        if hasattr(owner := _imported_owner(patch), patch.names):
            _install(patch, owner, patch.names)
    if detect.variable_is_set() and "accelerate.accelerator" in sys.modules:
        unconverted.watch_steps()
    # Run as a script, ds_to_universal cannot be patched, so its command line is read when it imports DeepSpeed.
    program = sys.orig_argv[-len(sys.argv)] if len(sys.orig_argv) >= len(sys.argv) > 0 else ""
    if program.endswith(("ds_to_universal", "ds_to_universal.py")):
        parser = argparse.ArgumentParser(add_help=False)
        parser.add_argument("--input_folder")
        if _converts_collage(args := parser.parse_known_args()[0]):
            _refuse_ds_to_universal(None, args, SystemExit)


@functools.cache
def activate() -> None:
    """Checks that DeepSpeed has all that ds-collage uses, and installs the remaining patches."""
    from ds_collage.compat import requirements

    requirements.check_attributes()
    try:
        patches = [(patch, name) for patch in all_patches() if patch.needed for name in patch.names.split()]
    except ImportError as error:
        requirements.raise_unsupported(str(error))
    for patch, name in patches:
        requirements.require(patch.owner, name, wrapper=None if patch.scoped else patch.function)
    for patch, name in patches:
        if not patch.scoped:
            _install(patch, pkgutil.resolve_name(patch.owner), name)
    install_on_import()  # the Trainer's log, now that the job has a Collage optimizer
    requirements.warn_if_untested()


def activate_without_engine() -> None:
    """Installs the patches for Accelerate, and for the Trainer if it is imported. A missing name is an error."""
    from ds_collage.compat.logs import import_deepspeed

    import_deepspeed()  # for its op builder
    for patch in patches_without_engine():
        if not patch.scoped and (owner := _imported_owner(patch)):
            for name in patch.names.split():
                _install(patch, owner, name)
