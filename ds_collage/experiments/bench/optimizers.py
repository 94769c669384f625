"""`optimizer.step()` without an engine, beside every peer."""

import gc
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from deepspeed.accelerator import get_accelerator

from ds_collage._messages import one_line
from ds_collage.experiments.bench import peers, sizes
from ds_collage.experiments.bench.kernel import draw_gradient, parameter
from ds_collage.experiments.bench.results import Table
from ds_collage.experiments.bench.timing import interleaved, speeds
from ds_collage.optim.adamw import CollageAdamW

_MODES = ("exact", "compact8", "compact7")
# The weights and gradients, our three states, and the largest of the peers': fp32 masters, gradients and moments.
_BYTES_PER_PARAMETER = 4 + (8 + 4 + 3) + 16
_MOST_SMALL_TENSORS, _SMALL_SIZES = 5000, (256, 512, 1024, 2048, 4096)


def _add_peer(table: Table, ours: dict[str, peers.Step], peer: peers.Peer, params: list[Any], rounds: int) -> None:
    try:
        step = peer.make(params)
        step()  # alone, so that only the peer's own errors are caught
    except Exception as error:  # a library that is missing, or made for another device, can fail in any way
        table.left_out[peer.name] = one_line(error)
        return

    def new_gradients(name: str) -> None:
        """optimi, for one, uses the gradients as scratch space."""
        for param in params if name == _MODES[0] else ():
            draw_gradient(param.grad)

    timings = interleaved({**ours, peer.name: step}, rounds, new_gradients)
    table.ratios |= speeds(timings, _MODES, [peer.name])
    for name, times in timings.items():
        table.timings.setdefault(name, []).extend(times)


def _beside_peers(
    title: str, shapes: Iterable[Sequence[int]], device: torch.device, rounds: int, chosen: Sequence[str]
) -> Table:
    """Times one peer after another, each in turns with our modes. Few devices could hold all their states at once.

    All step the same weights. That changes no speed: these modes take the same path whatever else writes a weight.
    """
    params = [parameter(shape, device) for shape in shapes]
    ours: dict[str, peers.Step] = {mode: CollageAdamW(params, **peers.ADAMW, mode=mode).step for mode in _MODES}
    table = Table(title, interleaved(ours, rounds))
    for key in chosen:
        _add_peer(table, ours, peers.on(device)[key], params, rounds)
        gc.collect()
        get_accelerator().empty_cache()
    return table


def on_a_model(name: str, device: torch.device, rounds: int, chosen: Sequence[str]) -> Table:
    model, described = sizes.model_that_fits(name, _BYTES_PER_PARAMETER)
    with torch.device("meta"):
        shapes = [param.shape for param in model.build().parameters()]
    return _beside_peers(f"optimizer.step() of {described}", shapes, device, rounds, chosen)


def on_small_tensors(most_parameters: int, device: torch.device, rounds: int, chosen: Sequence[str]) -> Table:
    repeats = max(1, min(_MOST_SMALL_TENSORS // len(_SMALL_SIZES), most_parameters // sum(_SMALL_SIZES)))
    shapes = [(size,) for size in _SMALL_SIZES] * repeats
    title = f"optimizer.step() of {len(shapes):,} tensors of {_SMALL_SIZES[0]} to {_SMALL_SIZES[-1]:,} parameters"
    return _beside_peers(title, shapes, device, rounds, chosen)
