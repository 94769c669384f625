"""Steps, whole iterations and checkpoints, beside stock DeepSpeed. It runs as a job of its own, under the launcher."""

import contextlib
import dataclasses
import functools
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import deepspeed
import torch
from deepspeed import DeepSpeedEngine

from ds_collage.experiments.bench import checkpoints, sizes
from ds_collage.experiments.bench.results import Table
from ds_collage.experiments.bench.timing import interleaved, speeds
from ds_collage.state.ranks import gather_from_ranks
from ds_collage.training import architectures, cpu_products, job, launching, models, runtime, settings
from ds_collage.training.memory_use import extra_peak_bytes, free_bytes
from ds_collage.training.options import Options
from ds_collage.zero.optimizer.stage12 import stock_using_gather_partitions

PARTS = ("step", "training", "checkpoint", "muon", "tensors")
STOCK, FLAGS = "stock AdamW", "DeepSpeed's bf16 flags"
STOCK_MUON = "stock Muon"
MANY_TENSORS, _TENSORS_IN_A_MODULE = 20_000, 100
_MAIN_MODES = ("exact", "compact8", "compact7")
_BYTES_PER_PARAMETER = 90  # of the seven engines of one stage, and the temporaries of stock's step
_POLL_SECONDS = 0.1


def measure(parts: list[str], model: str, ranks: int, rounds: int, peers: bool) -> Iterator[Table]:
    """Starts the job, and yields each table as soon as the job has measured it."""
    with tempfile.NamedTemporaryFile("r") as tables:
        command = launching.launcher_command(ranks, [__name__, json.dumps([parts, model, rounds, peers, tables.name])])
        process, is_running, text = subprocess.Popen(command, stdout=sys.stderr.fileno()), True, ""
        try:
            while is_running:
                time.sleep(_POLL_SECONDS)
                is_running = process.poll() is None
                *lines, text = (text + tables.read()).split("\n")
                yield from (Table(**json.loads(line)) for line in lines)
        finally:
            process.terminate()  # the launcher ends its ranks
            process.wait()
    if process.returncode:
        raise ValueError(f"The job on {ranks} ranks failed; its output is above.")


def _config(name: str, stage: int) -> dict[str, Any]:
    params = {"lr": 1e-4, "weight_decay": 0.1}
    flags = {"bf16_master_weights_and_grads": True, "bf16_optimizer_states": True} if name == FLAGS else {}
    config = {
        "train_micro_batch_size_per_gpu": 1,
        "gradient_clipping": 1.0,
        "collage": False,  # whatever DS_COLLAGE says
        "bf16": {"enabled": True, **flags},
        "zero_optimization": {"stage": stage, "reduce_bucket_size": 5_000_000},
        "optimizer": {"type": "CollageAdamW", "params": {**params, "mode": name}},
    }
    if name in (STOCK, FLAGS):
        config["optimizer"] = {"type": "AdamW", "params": params}
        settings.choose_stock_adam(config)
    return config


def _muon_config(name: str, stage: int, method: str) -> dict[str, Any]:
    config = _config(STOCK if name == STOCK_MUON else name, stage)
    config["optimizer"]["type"] = "Muon" if name == STOCK_MUON else "CollageMuon"
    config["optimizer"]["params"]["ns_method"] = method
    config["zero_optimization"]["reduce_scatter"] = stage < 3  # stock Muon refuses it at stage 3
    return config | {"gradient_clipping": 0, "zero_allow_untested_optimizer": True}


def _length(config: Any) -> int:
    return min(sizes.tokens_per_rank(), architectures.positions(config) or sys.maxsize)


@contextlib.contextmanager
def _engines(model: models.Model, configs: dict[str, dict[str, Any]]) -> Iterator[dict[str, DeepSpeedEngine]]:
    options = Options(Path(), seq_len=_length(model.config))
    with contextlib.ExitStack() as stack:
        stack.enter_context(cpu_products.widened(torch.bfloat16))
        jobs = {name: stack.enter_context(job.Job(model, config, options)) for name, config in configs.items()}
        yield {name: each.engine for name, each in jobs.items()}
        assert jobs["exact"].engine.basic_optimizer.kernel != "torch"
        assert not any(each.engine.skipped_steps for each in jobs.values())


def _loss(engine: DeepSpeedEngine, length: int | None = None) -> torch.Tensor:
    config = engine.module.config
    tokens = torch.randint(config.vocab_size, (1, length or _length(config)), device=engine.device)
    return engine(input_ids=tokens, labels=tokens).loss


def _steps(title: str, engines: dict[str, DeepSpeedEngine], rounds: int, state_bytes: float) -> Table:
    def prepare(name: str) -> None:
        engines[name].backward(_loss(engines[name], 8))
        torch.distributed.barrier()

    timings = interleaved({name: engine.step for name, engine in engines.items()}, rounds, prepare)
    table = Table(title, timings, speeds(timings, [*_MAIN_MODES, "plus"], [STOCK, FLAGS]))
    prepare("exact")
    if (extra := extra_peak_bytes(engines["exact"].step)) is not None:
        table.ratios["exact: extra peak memory over model state"] = extra / state_bytes
    return table


def _training(title: str, engines: dict[str, DeepSpeedEngine], rounds: int) -> Table:
    def iteration(engine: DeepSpeedEngine) -> None:
        engine.backward(_loss(engine))
        engine.step()

    iterations = {name: functools.partial(iteration, engine) for name, engine in engines.items()}
    timings = interleaved(iterations, rounds, lambda _: torch.distributed.barrier())
    tokens = torch.distributed.get_world_size() * _length(engines["exact"].module.config)
    return Table(title, timings, speeds(timings, _MAIN_MODES, [STOCK]), tokens=tokens)


def _adamw(parts: list[str], model: models.Model, name: str, stage: int, rounds: int, peers: bool) -> Iterator[Table]:
    trained = [*_MAIN_MODES, *([STOCK] if peers else [])]
    stepped = [*trained, *([FLAGS] if peers else []), "plus", "light"] if "step" in parts else trained
    ranks = torch.distributed.get_world_size()
    with _engines(model, {contender: _config(contender, stage) for contender in stepped}) as engines:
        if "step" in parts:
            state_bytes = model.parameter_count() * (12 / ranks if stage == 3 else 2 + 10 / ranks)
            yield _steps(f"engine.step() of {name}", engines, rounds, state_bytes)
        if "training" in parts and stage == 2:
            yield _training(f"Training {name}", {contender: engines[contender] for contender in trained}, rounds)


def _muon(model: models.Model, name: str, stage: int, method: str, rounds: int, peers: bool) -> Table:
    """Times backward plus the step, since stock Muon orthogonalizes in either."""

    def forward(contender: str) -> None:
        losses[contender] = _loss(engines[contender])
        torch.distributed.barrier()

    def backward_and_step(contender: str) -> None:
        engines[contender].backward(losses.pop(contender))
        engines[contender].step()

    modes, losses = ["exact", "compact7"], dict[str, torch.Tensor]()
    contenders = [*modes, *([STOCK_MUON] if peers else [])]
    with _engines(model, {contender: _muon_config(contender, stage, method) for contender in contenders}) as engines:
        timings = interleaved({each: functools.partial(backward_and_step, each) for each in engines}, rounds, forward)
    title = f"Backward and step of {name} with Muon, {method} iteration"
    return Table(title, timings, speeds(timings, modes, [STOCK_MUON]))


class _ManyParameters(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        for index in range(_TENSORS_IN_A_MODULE):
            self.register_parameter(f"scale{index}", torch.nn.Parameter(torch.randn(256, dtype=torch.bfloat16)))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x * torch.cat([*self.parameters()]).square().mean()


def _many_tensors(stage: int, rounds: int, peers: bool) -> Table:
    """Times a step in which the arithmetic is nothing beside the work for each tensor."""

    def backward(name: str) -> None:
        engines[name].backward(engines[name](torch.ones((), dtype=torch.bfloat16, device=engines[name].device)))
        torch.distributed.barrier()

    engines = {}
    for name in ["compact7", *([STOCK] if peers else [])]:
        model = torch.nn.Sequential(*(_ManyParameters() for _ in range(MANY_TENSORS // _TENSORS_IN_A_MODULE)))
        config = _config(name, stage)
        engines[name] = deepspeed.initialize(model=model, model_parameters=model.parameters(), config=config)[0]
    timings = interleaved({name: engine.step for name, engine in engines.items()}, rounds, backward)
    for engine in engines.values():
        runtime.free_engine(engine)
    return Table(f"engine.step() of {MANY_TENSORS:,} tensors", timings, speeds(timings, ["compact7"], [STOCK]))


def _one_stage(
    parts: list[str], model: models.Model, name: str, stage: int, rounds: int, peers: bool
) -> Iterator[Table]:
    if "step" in parts or ("training" in parts and stage == 2):
        yield from _adamw(parts, model, name, stage, rounds, peers)
    for method in ("standard", "gram") if "muon" in parts else ():
        yield _muon(model, name, stage, method, rounds, peers)
    if "tensors" in parts:
        yield _many_tensors(stage, rounds, peers)
    for count in checkpoints.TENSOR_COUNTS if "checkpoint" in parts else ():
        yield from checkpoints.measure(_config(checkpoints.OURS, stage), _config(STOCK, stage), count, rounds)


def _on_this_rank(parts: list[str], model_name: str, rounds: int, peers: bool) -> Iterator[Table]:
    ranks = torch.distributed.get_world_size()
    free = min(gather_from_ranks(free_bytes()))  # all must build the same model
    model, name = sizes.model_that_fits(model_name, _BYTES_PER_PARAMETER, free)
    with stock_using_gather_partitions():  # like for like
        for stage in (2, 3):
            for table in _one_stage(parts, model, name, stage, rounds, peers):
                table.title += f", stage {stage}, {ranks} {'ranks' if ranks > 1 else 'rank'}"
                yield table


def _main() -> None:
    *task, path = json.loads(sys.argv[-1])
    runtime.join_ranks()
    for table in _on_this_rank(*task):
        if torch.distributed.get_rank() == 0:
            with open(path, "a") as file:
                print(json.dumps(dataclasses.asdict(table)), file=file)
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    _main()
