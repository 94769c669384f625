"""The whole of engine.step(), beside stock DeepSpeed. It runs as a job of its own, under the launcher."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import torch

from ds_collage.experiments.bench.timing import interleaved
from ds_collage.memory.peak import extra_peak_bytes
from ds_collage.training import launching
from ds_collage.zero.jobs import process_group

STOCK, FLAGS = "stock AdamW", "DeepSpeed's bf16 flags"


def measure(model: str, ranks: int, rounds: int, peers: bool) -> dict[str, Any]:
    """By stage: each contender's timings, and the extra peak memory of ours as a share of its model state."""
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder) / "result.json"
        task = json.dumps([model, rounds, peers, str(result)])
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


def _one_stage(model_name: str, stage: int, rounds: int, peers: bool) -> dict[str, Any]:
    from ds_collage.training import job, models
    from ds_collage.training.options import Options

    model, names = models.find(model_name), ["plus", "light", *([STOCK, FLAGS] if peers else [])]
    engines = {name: job.Job(model, _config(name, stage), Options(Path(), seq_len=8)).engine for name in names}

    def backward(name: str) -> None:
        tokens = torch.randint(model.config.vocab_size, (1, 8), device=engines[name].device)
        engines[name].backward(engines[name](input_ids=tokens, labels=tokens).loss)
        torch.distributed.barrier()

    timings = interleaved({name: engine.step for name, engine in engines.items()}, rounds, backward)
    backward("plus")
    extra = extra_peak_bytes(engines["plus"].step)
    ranks = torch.distributed.get_world_size()
    state = model.parameter_count() * (12 / ranks if stage == 3 else 2 + 10 / ranks)
    assert engines["plus"].basic_optimizer.kernel != "torch" and not any(e.skipped_steps for e in engines.values())
    return {"timings": timings, "extra_peak_share": None if extra is None else extra / state}


def _main() -> None:
    model, rounds, peers, result = json.loads(sys.argv[-1])
    process_group.join_ranks()
    stages = {stage: _one_stage(model, stage, rounds, peers) for stage in (2, 3)}
    if torch.distributed.get_rank() == 0:
        Path(result).write_text(json.dumps(stages))
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    _main()
