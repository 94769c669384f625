"""Steps, whole iterations and checkpoints, beside stock DeepSpeed. It runs as a job of its own, under the launcher."""

import functools
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import deepspeed
import torch
from deepspeed import DeepSpeedEngine

from ds_collage.experiments.bench import checkpoints
from ds_collage.experiments.bench.timing import Timings, interleaved
from ds_collage.training import cpu_products, launching, runtime
from ds_collage.training.memory_use import extra_peak_bytes
from ds_collage.zero.optimizer.stage12 import stock_using_gather_partitions

STOCK, FLAGS = "stock AdamW", "DeepSpeed's bf16 flags"
STOCK_MUON = "stock Muon"
TOKENS = 256  # on each rank, in an iteration of training
MANY_TENSORS, _TENSORS_IN_A_MODULE = 20_000, 100


def measure(parts: list[str], model: str, ranks: int, rounds: int, peers: bool) -> dict[str, Any]:
    """Returns, by stage, the timings of the parts, and the step's extra peak memory as a share of the model state."""
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder) / "result.json"
        task = json.dumps([parts, model, rounds, peers, str(result)])
        if subprocess.run(launching.launcher_command(ranks, [__name__, task]), stdout=sys.stderr.fileno()).returncode:
            raise ValueError(f"The job on {ranks} ranks failed; its output is above.")
        return json.loads(result.read_text())


def _config(name: str, stage: int) -> dict[str, Any]:
    params = {"lr": 1e-4, "weight_decay": 0.1}
    stock = name in (STOCK, FLAGS)
    flags = {"bf16_master_weights_and_grads": True, "bf16_optimizer_states": True} if name == FLAGS else {}
    return {
        "train_micro_batch_size_per_gpu": 1,
        "gradient_clipping": 1.0,
        "bf16": {"enabled": True, **flags},
        "zero_optimization": {"stage": stage, "reduce_bucket_size": 5_000_000},
        "optimizer": {"type": "AdamW", "params": params}
        if stock
        else {"type": "CollageAdamW", "params": {**params, "mode": name}},
    }


def _backward(engine: DeepSpeedEngine, length: int) -> None:
    tokens = torch.randint(engine.module.config.vocab_size, (1, length), device=engine.device)
    engine.backward(engine(input_ids=tokens, labels=tokens).loss)


def _iteration(engine: DeepSpeedEngine) -> None:
    _backward(engine, TOKENS)
    engine.step()


def _steps(engines: dict[str, DeepSpeedEngine], rounds: int, state_bytes: float) -> dict[str, Any]:
    def prepare(name: str) -> None:
        _backward(engines[name], 8)
        torch.distributed.barrier()

    timings = interleaved({name: engine.step for name, engine in engines.items()}, rounds, prepare)
    prepare("plus")
    extra = extra_peak_bytes(engines["plus"].step)
    return {"step": timings, "extra_peak_share": None if extra is None else extra / state_bytes}


def _one_stage(parts: list[str], model_name: str, stage: int, rounds: int, peers: bool) -> dict[str, Any]:
    from ds_collage.training import job, models
    from ds_collage.training.options import Options

    stepped = ["plus", "light", "exact", "compact7", *([STOCK, FLAGS] if peers else [])]
    trained = [name for name in stepped if name in ("exact", "compact7", STOCK)]
    model, ranks, measured = models.find(model_name), torch.distributed.get_world_size(), {}
    engines = {
        name: job.Job(model, _config(name, stage), Options(Path(), seq_len=TOKENS)).engine
        for name in (stepped if "step" in parts else trained)
    }
    if "step" in parts:
        measured = _steps(engines, rounds, model.parameter_count() * (12 / ranks if stage == 3 else 2 + 10 / ranks))
    if "training" in parts and stage == 2:
        iterations = {name: functools.partial(_iteration, engines[name]) for name in trained}
        measured["training"] = interleaved(iterations, rounds, lambda _: torch.distributed.barrier())
    assert engines["exact"].basic_optimizer.kernel != "torch" and not any(e.skipped_steps for e in engines.values())
    return measured


def _muon(model_name: str, stage: int, rounds: int, peers: bool) -> dict[str, Any]:
    """Times backward plus the step, since stock Muon orthogonalizes in either, for each ns_method."""
    from ds_collage.training import job, models
    from ds_collage.training.options import Options

    def config(name: str, method: str) -> dict[str, Any]:
        params = {"lr": 1e-4, "weight_decay": 0.1, "ns_method": method}
        kind, own = ("Muon", {}) if name == STOCK_MUON else ("CollageMuon", {"mode": name})
        settings: dict[str, Any] = _config("exact", stage) | {"optimizer": {"type": kind, "params": params | own}}
        settings["zero_optimization"]["reduce_scatter"] = stage < 3  # stock Muon refuses it at stage 3
        return settings | {"gradient_clipping": 0, "zero_allow_untested_optimizer": True, "collage": False}

    def forward(name: str) -> None:
        tokens = torch.randint(model.config.vocab_size, (1, TOKENS), device=engines[name].device)
        losses[name] = engines[name](input_ids=tokens, labels=tokens).loss
        torch.distributed.barrier()

    def backward_and_step(name: str) -> None:
        engines[name].backward(losses.pop(name))
        engines[name].step()

    model, losses, timings = models.find(model_name), dict[str, torch.Tensor](), {}
    for method in ("standard", "gram"):
        names = ["exact", "compact7", *([STOCK_MUON] if peers else [])]
        engines = {name: job.Job(model, config(name, method), Options(Path(), seq_len=TOKENS)).engine for name in names}
        timings[method] = interleaved(
            {name: functools.partial(backward_and_step, name) for name in names}, rounds, forward
        )
        for engine in engines.values():
            runtime.free_engine(engine)
    return timings


class _ManyParameters(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        for index in range(_TENSORS_IN_A_MODULE):
            self.register_parameter(f"scale{index}", torch.nn.Parameter(torch.randn(256, dtype=torch.bfloat16)))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x * torch.cat([*self.parameters()]).square().mean()


def _many_tensors(stage: int, rounds: int, peers: bool) -> Timings:
    """Times a step in which the arithmetic is nothing beside the work for each tensor."""

    def backward(name: str) -> None:
        engines[name].backward(engines[name](torch.ones((), dtype=torch.bfloat16, device=engines[name].device)))
        torch.distributed.barrier()

    engines = {}
    for name in ["compact7", *([STOCK] if peers else [])]:
        model = torch.nn.Sequential(*(_ManyParameters() for _ in range(MANY_TENSORS // _TENSORS_IN_A_MODULE)))
        config = _config(name, stage)
        engines[name] = deepspeed.initialize(model=model, model_parameters=model.parameters(), config=config)[0]
    return interleaved({name: engine.step for name, engine in engines.items()}, rounds, backward)


def _measure_on_this_rank(parts: list[str], model: str, rounds: int, peers: bool) -> dict[int, dict[str, Any]]:
    stages: dict[int, dict[str, Any]] = {2: {}, 3: {}}
    for stage, measured in stages.items():
        if "step" in parts or ("training" in parts and stage == 2):
            with cpu_products.widened(torch.bfloat16), stock_using_gather_partitions():  # like for like
                measured |= _one_stage(parts, model, stage, rounds, peers)
        if "muon" in parts:
            with cpu_products.widened(torch.bfloat16), stock_using_gather_partitions():
                measured["muon"] = _muon(model, stage, rounds, peers)
        if "tensors" in parts:
            with stock_using_gather_partitions():
                measured["tensors"] = _many_tensors(stage, rounds, peers)
        if "checkpoint" in parts:
            configs = _config(checkpoints.OURS, stage), _config(STOCK, stage)
            measured["checkpoint"] = {
                count: checkpoints.measure(*configs, count, rounds) for count in checkpoints.TENSOR_COUNTS
            }
    return stages


def _main() -> None:
    *task, result = json.loads(sys.argv[-1])
    runtime.join_ranks()
    stages = _measure_on_this_rank(*task)
    if torch.distributed.get_rank() == 0:
        Path(result).write_text(json.dumps(stages))
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    _main()
