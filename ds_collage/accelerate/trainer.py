"""The Trainer's saves and loads, which do not go through Accelerator.save_state and load_state."""

from pathlib import Path
from typing import Any

from ds_collage._patching import Original
from ds_collage.accelerate import checkpoints, prepared, stock_layout


def _optimizers(trainer: Any) -> checkpoints.Optimizers:
    found = dict(enumerate(prepared.among([trainer.optimizer])))
    for each in found.values():
        each.add_model(trainer.model)  # under DataParallel the Trainer prepares only the optimizer
    return found


def save_optimizer(original: Original, trainer: Any, output_dir: str) -> None:
    if not (optimizers := _optimizers(trainer)):
        return original(trainer, output_dir)
    directory, writes = Path(output_dir), trainer.args.should_save
    checkpoints.begin_save(optimizers, directory, writes)
    with checkpoints.saving_stock_files(optimizers, writes):
        original(trainer, output_dir)
    checkpoints.finish_save(optimizers, directory, writes)


def load_optimizer(original: Original, trainer: Any, checkpoint: str | None) -> None:
    if checkpoint is None or not (optimizers := _optimizers(trainer)):
        return original(trainer, checkpoint)
    with checkpoints.loading(optimizers, Path(checkpoint), "transformers.trainer"):
        original(trainer, checkpoint)


def save_model(original: Original, trainer: Any, *args: Any, **kwargs: Any) -> Any:
    with stock_layout.fp32_weights([*_optimizers(trainer).values()], saving=True, writes=trainer.args.should_save):
        return original(trainer, *args, **kwargs)


def load_model(original: Original, trainer: Any, *args: Any, **kwargs: Any) -> Any:
    with stock_layout.fp32_weights([*_optimizers(trainer).values()], saving=False):
        return original(trainer, *args, **kwargs)
