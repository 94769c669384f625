"""Wraps Accelerator.save_state and load_state, and the Trainer's own methods, which do not call those two."""

import shutil
from pathlib import Path
from typing import Any

from ds_collage._patching import Original, replaced
from ds_collage.accelerate import prepared
from ds_collage.checkpoint import beside_stock, state_folders, stock_files
from ds_collage.state import checkpoints
from ds_collage.state.ranks import gather_from_ranks


def _job(accelerator: Any, optimizers: list[Any], models: list[Any], writes: bool) -> checkpoints.SavingJob | None:
    stages: Any = {index: each for index, wrapper in enumerate(optimizers) for each in prepared.among([wrapper])}
    if not stages:
        return None
    models = [accelerator.unwrap_model(model, keep_torch_compile=False) for model in models]
    in_shards = accelerator.is_fsdp2 and accelerator.state.fsdp_plugin.state_dict_type.name == "SHARDED_STATE_DICT"
    place = accelerator.process_index, accelerator.num_processes, accelerator.is_local_main_process
    return checkpoints.SavingJob(stages, models, stages[min(stages)].run, *place, writes, in_shards)


def _accelerators_job(accelerator: Any) -> checkpoints.SavingJob | None:
    on_each_node = accelerator.project_configuration.save_on_each_node
    writes = accelerator.is_local_main_process if on_each_node else accelerator.is_main_process
    return _job(accelerator, accelerator._optimizers, accelerator._models, writes)


def _trainers_job(trainer: Any) -> checkpoints.SavingJob | None:
    for each in prepared.among([trainer.optimizer]):
        each.add_model(trainer.model)  # under DataParallel the Trainer prepares only the optimizer
    return _job(trainer.accelerator, [trainer.optimizer], [trainer.model], trainer.args.should_save)


def save_state(original: Original, accelerator: Any, output_dir: Any = None, *args: Any, **kwargs: Any) -> Any:
    project, job = accelerator.project_configuration, _accelerators_job(accelerator)
    number, is_automatic = project.iteration, project.automatic_checkpoint_naming
    if is_automatic:
        output_dir = Path(accelerator.project_dir, "checkpoints", f"checkpoint_{number}")
    if not job or output_dir is None:
        return original(accelerator, output_dir, *args, **kwargs)
    directory = Path(output_dir)
    # Accelerate would delete the last checkpoint before it writes the next.
    with replaced(project, total_limit=None):
        if is_automatic and directory.exists() and not beside_stock.is_unfinished(directory):
            return original(accelerator, output_dir, *args, **kwargs)  # which refuses
    if is_automatic:
        accelerator.wait_for_everyone()  # as Accelerate does, so that no rank finds the folder that another has made
    try:
        with replaced(project, automatic_checkpoint_naming=False), checkpoints.saving(job, directory) as target:
            original(accelerator, str(target), *args, **kwargs)
    finally:
        project.iteration = number + 1  # as on the ranks that have not failed
    if is_automatic and project.total_limit is not None and accelerator.is_main_process:
        for outdated in set(beside_stock.oldest_first(directory.parent)[: -max(1, project.total_limit)]) - {directory}:
            shutil.rmtree(outdated)
    return directory


def load_state(original: Original, accelerator: Any, input_dir: Any = None, *args: Any, **kwargs: Any) -> Any:
    job = _accelerators_job(accelerator)
    if job and input_dir is None and accelerator.project_configuration.automatic_checkpoint_naming:
        named = beside_stock.oldest_first(Path(accelerator.project_dir, "checkpoints"))
        input_dir = gather_from_ranks(named[-1] if named else None)[0]
    if not job or input_dir is None or not any(gather_from_ranks((directory := Path(input_dir).expanduser()).is_dir())):
        return original(accelerator, input_dir, *args, **kwargs)
    saved = checkpoints.verified(job, directory, of_model=True, of_optimizers=True)
    with checkpoints.loading_optimizers(job, directory, saved), checkpoints.loading_weights(job):
        return original(accelerator, input_dir, *args, **kwargs)


def save_optimizer(original: Original, trainer: Any, output_dir: str) -> None:
    if not (job := _trainers_job(trainer)):
        return original(trainer, output_dir)
    with checkpoints.saving(job, Path(output_dir)) as target:
        original(trainer, str(target))


def load_optimizer(original: Original, trainer: Any, checkpoint: str | None) -> None:
    if checkpoint is None or not (job := _trainers_job(trainer)):
        return original(trainer, checkpoint)
    saved = checkpoints.verified(job, directory := Path(checkpoint), of_model=not job.is_sharded, of_optimizers=True)
    with checkpoints.loading_optimizers(job, directory, saved):
        original(trainer, checkpoint)
    # The Trainer has loaded the model before it prepared it. If the file is in fp32, its low bits were rounded away.
    is_16_bit = any(param.itemsize == 2 for _, param in job.stages[0].params() if param.requires_grad)
    is_plain = not (job.is_sharded or state_folders.find(directory) or hasattr(trainer.model, "peft_config"))
    if is_16_bit and is_plain and stock_files.has_fp32_weights(directory):
        trainer._load_from_checkpoint(checkpoint)


def load_model(original: Original, trainer: Any, *args: Any, **kwargs: Any) -> Any:
    if not (job := _trainers_job(trainer)) or not job.is_sharded:
        return original(trainer, *args, **kwargs)
    checkpoint = [*args, kwargs.get("resume_from_checkpoint", trainer.state.best_model_checkpoint)][0]
    checkpoints.verified(job, Path(checkpoint), of_model=True, of_optimizers=False)
    with checkpoints.loading_weights(job):
        return original(trainer, *args, **kwargs)
