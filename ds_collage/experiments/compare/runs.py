"""Runs each mode and seed in turn, and keeps each result so that a comparison can resume."""

import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from ds_collage import _atomic
from ds_collage.state.ranks import gather_from_ranks, raise_on_all_ranks
from ds_collage.training import loop, models, settings
from ds_collage.training.options import Options

_SETTINGS, _REPORT = "settings.json", "report.json"
# These tell runs apart, or do not change what one computes.
_FREE_TO_CHANGE = ("mode", "seed", "out", "resume", "save_every")


def shared_settings(options: Options) -> dict[str, Any]:
    given = {key: value for key, value in dataclasses.asdict(options).items() if key not in _FREE_TO_CHANGE}
    paths = {key: value for key, value in given.items() if isinstance(value, Path)}
    given |= {key: str(path.resolve()) for key, path in paths.items()}
    given |= {f"{key}_bytes": path.stat().st_size for key, path in paths.items() if path.is_file() and key != "config"}
    if options.config:
        given["config"] = settings.converted_config(options)
    return json.loads(json.dumps({**given, "ranks": torch.distributed.get_world_size()}))


def _claim(out: Path, wanted: dict[str, Any]) -> None:
    path = out / _SETTINGS
    if not path.exists():
        if out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise ValueError(f"--out {out} exists and holds no comparison. Choose another folder.")
        return
    try:
        earlier = dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError):
        raise ValueError(f"{path} is damaged. Choose another --out.") from None
    # A key that only a later release knows is not a change.
    if changed := [key for key in wanted if earlier.get(key, wanted[key]) != wanted[key]]:
        if not any(out.glob("runs/*/*/latest")):  # nothing ran, as after a slip in a flag
            return
        key = changed[0]
        raise ValueError(
            f"{out} holds a comparison with {key} {earlier[key]!r}, and this one has {wanted[key]!r}. "
            "Repeat its settings, or choose another --out."
        )


def _folder(out: Path, contender: str, seed: int) -> Path:
    return out / "runs" / f"{contender.replace(':', '-')}-seed{seed}"


def _options_of(base: Options, contender: str, seed: int) -> Options:
    assert base.out
    mode, _, arithmetic = contender.partition(":")
    start = base.init_from
    if start and (start / _SETTINGS).exists():  # an earlier comparison: each run goes on from its own
        start = _folder(start, contender, seed) / "checkpoint"
    return dataclasses.replace(
        base,
        mode=mode,
        arithmetic=arithmetic or base.arithmetic,
        seed=seed,
        init_from=start,
        out=_folder(base.out, contender, seed) / "checkpoint",
        resume=True,
        keep_only_last=True,
    )


def _finished(path: Path) -> dict[str, Any] | None:
    """Returns a finished run's report. The first rank decides, since nodes need not share a disk."""
    try:
        report = json.loads(path.read_bytes()) if torch.distributed.get_rank() == 0 else None
    except (FileNotFoundError, ValueError):
        report = None
    return gather_from_ranks(report)[0]


def run_all(base: Options, contenders: list[str], seeds: list[int]) -> Iterator[dict[str, Any]]:
    """Yields each run's report, on every rank. Seeds are the outer loop, so that a noisy hour slows all modes alike."""
    assert base.out
    is_first_rank, plans = torch.distributed.get_rank() == 0, [(name, seed) for seed in seeds for name in contenders]
    model_config = models.find(base.model).config
    for contender, seed in plans:  # so that the last run's refusal does not come hours from now
        options = _options_of(base, contender, seed)
        settings.ds_config(options, model_config)
        if options.init_from and not options.init_from.is_dir():
            raise ValueError(
                f"--init-from has nothing for {contender} with seed {seed}: no folder {options.init_from}."
            )
    with raise_on_all_ranks():
        if is_first_rank:
            _claim(base.out, shared_settings(base))
            base.out.mkdir(parents=True, exist_ok=True)
            _atomic.write_text(base.out / _SETTINGS, json.dumps(shared_settings(base), indent=2))
    for contender, seed in plans:
        path = _folder(base.out, contender, seed) / _REPORT
        if (report := _finished(path)) is None:
            report = dataclasses.asdict(loop.train(_options_of(base, contender, seed)))
            del report["losses"]  # they are in the history
            with raise_on_all_ranks():
                if is_first_rank:
                    _atomic.write_text(path, json.dumps(report))
        yield {**report, "mode": contender, "seed": seed}
