"""The output folder of a training run: its checkpoints, and what must not change when it resumes."""

import shutil
from pathlib import Path

from deepspeed import DeepSpeedEngine

from ds_collage import _atomic
from ds_collage.checkpoint import files, reader, verify
from ds_collage.checkpoint.model_files import MODEL_FOLDER
from ds_collage.state.ranks import newest_common_save, raise_on_all_ranks
from ds_collage.training import models, tokenizing
from ds_collage.training.options import Options

_ORDER_KEY, _SAMPLES_KEY, _HISTORY_KEY = "collage_data_order", "collage_samples", "collage_history"


def checkpoint_to_resume(options: Options) -> Path | None:
    """Returns the checkpoint in --out for --resume, if there is one. Call it on every rank."""
    out = options.out
    if out is None:
        if options.resume or options.save_every:
            raise ValueError("--resume and --save-every need --out.")
        return None
    with raise_on_all_ranks():
        if out.exists() and not out.is_dir():
            raise ValueError(f"--out {out} is a file. Choose a folder.")
        if out.exists() and any(out.iterdir()) and not options.resume:
            raise ValueError(f"--out {out} is not empty. Pass --resume to continue that run, or choose another folder.")
    folder = newest_common_save(out) if options.resume else None
    with raise_on_all_ranks():
        if folder:
            verify.check_listing(folder)
            reader.check_harmless(folder)  # DeepSpeed's own load would run any code in it
    return folder


def checkpoint_to_start_from(options: Options) -> Path | None:
    """Returns the checkpoint that --init-from names. Call it on every rank."""
    folder = None
    with raise_on_all_ranks():
        if options.init_from:
            folder = reader.find(options.init_from)
            reader.check_harmless(folder)
    return folder


def start_from(engine: DeepSpeedEngine, folder: Path) -> None:
    """Loads the weights at full precision. Moments, schedule and counters start afresh."""
    engine.load_checkpoint(str(folder.parent), folder.name, load_optimizer_states=False, load_lr_scheduler_states=False)
    engine.global_steps = engine.global_samples = engine.skipped_steps = 0


def describe_model(out: Path, model: models.Model, tokenizer: tokenizing.Tokenizer, is_first_rank: bool) -> None:
    """Saves the config and tokenizer for `export`, before training, so that an unwritable folder shows at once."""
    with raise_on_all_ranks():
        if is_first_rank and not (out / MODEL_FOLDER).exists():
            with _atomic.replacing(out / MODEL_FOLDER) as partial:
                model.config.save_pretrained(partial)
                tokenizer.save(partial)


class Progress:
    """A run's position in the data and its history, which are saved beside the engine's state."""

    def __init__(self, options: Options, sequences: int) -> None:
        self._options = options
        self._data_order = {"--seed": options.seed, "--seq-len": options.seq_len, "a sequence count of": sequences}
        self.samples = 0
        self.history: list[dict[str, float]] = []

    def resume(self, engine: DeepSpeedEngine, folder: Path) -> None:
        _, client_state = engine.load_checkpoint(str(folder.parent), folder.name)
        for name, saved in client_state.get(_ORDER_KEY, {}).items():
            if self._data_order[name] != saved:
                raise ValueError(
                    f"{folder} was trained with {name} {saved}, and this run has {self._data_order[name]}. Its "
                    "position in the data would mean nothing: keep the old value, or start a new run with --init-from."
                )
        self.samples, self.history = client_state.get(_SAMPLES_KEY, 0), client_state.get(_HISTORY_KEY, [])

    def save(self, engine: DeepSpeedEngine) -> None:
        out, state = self._options.out, {_SAMPLES_KEY: self.samples, _HISTORY_KEY: self.history}
        assert out
        engine.save_checkpoint(str(out), client_state={_ORDER_KEY: self._data_order, **state})
        if self._options.keep_only_last and engine.local_rank <= 0:
            for older in set(out.glob("global_step*")) - {out / str(files.latest_tag(out))}:
                shutil.rmtree(older, ignore_errors=True)
