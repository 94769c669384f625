"""The names of a checkpoint's files. These are DeepSpeed's names, and part of the format."""

from pathlib import Path

from ds_collage.storage.modes import VALUES, WEIGHT

# In a resharded checkpoint. zero/NAME/{fp32,exp_avg,exp_avg_sq,momentum_buffer}.pt hold whole fp32 values, δ included:
# all that stock DeepSpeed reads. zero/NAME/delta/ holds each bf16 δ alone, since a value splits in more than one way.
FILE_OF = {key: "fp32" if key == WEIGHT else key for key in VALUES}
DELTA_FOLDER = "delta"
GROUP_OF_KEY = "collage_group_of"


def model_file(folder: Path, model_rank: int, stage3_rank: int | None = None) -> Path:
    prefix = "" if stage3_rank is None else f"zero_pp_rank_{stage3_rank}_"
    return folder / f"{prefix}mp_rank_{model_rank:02d}_model_states.pt"


def shard_file(folder: Path, model_rank: int, data_rank: int) -> Path:
    """Returns a rank's optimizer file: that of a bf16 run, unless only that of an fp16 run exists."""
    fp16 = folder / f"zero_pp_rank_{data_rank}_mp_rank_{model_rank:02d}_optim_states.pt"
    bf16 = fp16.with_name(f"bf16_{fp16.name}")
    return fp16 if fp16.exists() and not bf16.exists() else bf16


def expert_optimizer_file(folder: Path, model_rank: int, expert_rank: int) -> Path:
    return folder / f"expp_rank_{expert_rank}_mp_rank_{model_rank:02d}_optim_states.pt"


def expert_optimizer_files(folder: Path, model_rank: int) -> dict[int, Path]:
    found = folder.glob(f"expp_rank_*_mp_rank_{model_rank:02d}_optim_states.pt")
    return {int(rank): path for path in found if (rank := path.name.split("_")[2]).isdecimal()}


def expert_file(folder: Path, model_rank: int, layer: int, expert: int) -> Path:
    return folder / f"layer_{layer}_expert_{expert}_mp_rank_{model_rank:02d}_model_states.pt"


def latest_file(directory: Path, universal_first: bool) -> Path | None:
    names = ["latest_universal", "latest"] if universal_first else ["latest", "latest_universal"]
    return next(filter(Path.is_file, (directory / name for name in names)), None)


def latest_tag(directory: Path, universal_first: bool = False) -> str | None:
    pointer = latest_file(directory, universal_first)
    return pointer.read_text(encoding="utf-8-sig", errors="replace").strip() if pointer else None
