"""The output folder of a training run: its checkpoints, and what must not change when it resumes."""

from pathlib import Path
from typing import Any

from ds_collage.checkpoint import reader
from ds_collage.checkpoint.export import MODEL_FOLDER
from ds_collage.experiments import models
from ds_collage.experiments.settings import Options
from ds_collage.zero import files
from ds_collage.zero.agreement import on_all_ranks_or_none

_ORDER_KEY, _SAMPLES_KEY = "collage_data_order", "collage_samples"


def checkpoint_to_resume(options: Options) -> Path | None:
    """Call on every rank."""
    out = options.out
    if out is None:
        if options.resume or options.save_every:
            raise ValueError("--resume and --save-every need --out.")
        return None
    folder = None
    with on_all_ranks_or_none():
        if out.exists() and not out.is_dir():
            raise ValueError(f"--out {out} is a file. Choose a folder.")
        if out.exists() and any(out.iterdir()) and not options.resume:
            raise ValueError(f"--out {out} is not empty. Pass --resume to continue that run, or choose another folder.")
        if options.resume and files.latest_tag(out) is not None:
            folder = reader.find(out)
            reader.check_harmless(folder)  # DeepSpeed's own load would run any code in it
    return folder


def load(engine: Any, folder: Path, data_order: dict[str, Any]) -> int:
    """Returns how many samples the run has seen."""
    _, client_state = engine.load_checkpoint(str(folder.parent), folder.name)
    for name, saved in client_state.get(_ORDER_KEY, {}).items():
        if data_order[name] != saved:
            raise ValueError(
                f"{folder} was trained with {name} {saved}, and this run has {data_order[name]}. "
                "Its position in the data would mean nothing: keep the old value, or export and start a new run."
            )
    return client_state.get(_SAMPLES_KEY, 0)


def describe_model(out: Path, model: models.Model, tokenizer: models.Tokenizer, leads: bool) -> None:
    """For `ds-collage export`. Done before training, so a folder that cannot be written shows at once."""
    with on_all_ranks_or_none():
        if leads and not (out / MODEL_FOLDER).exists():
            partial = out / f".{MODEL_FOLDER}.partial"
            model.config.save_pretrained(partial)
            tokenizer.save(partial)
            partial.rename(out / MODEL_FOLDER)


def save(engine: Any, out: Path, data_order: dict[str, Any], samples: int) -> None:
    engine.save_checkpoint(str(out), client_state={_ORDER_KEY: data_order, _SAMPLES_KEY: samples})
