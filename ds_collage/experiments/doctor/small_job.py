"""The model and the engine that the doctor trains."""

import contextlib
from collections.abc import Iterator
from typing import Any

import deepspeed
import torch
from deepspeed import DeepSpeedEngine
from deepspeed.utils import safe_get_full_fp32_param
from torch import Tensor, nn

from ds_collage.training import runtime

WIDTH, DEPTH = 160, 24
PARAMETERS = DEPTH * WIDTH * (WIDTH + 1)


class _ResidualNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(DEPTH))

    def forward(self, given: Tensor) -> Tensor:
        x = given
        for layer in self.layers:
            x = x + layer(x).tanh() / DEPTH
        return (x.float() - 0.5 * given).square().mean()


@contextlib.contextmanager
def engine(
    stage: int,
    offload: bool,
    mode: str | None,
    seed: int = 0,
    kind: str = "CollageAdamW",
    accumulation: int = 1,
    **zero: Any,
) -> Iterator[Any]:
    # torch's AdamW, since DeepSpeed's own take minutes to compile.
    kind, choice = (kind, {"mode": mode}) if mode else ("AdamW", {"torch_adam": True})
    offloading = {"offload_optimizer": {"device": "cpu", "pin_memory": True}} if offload else {}
    config = {
        "train_micro_batch_size_per_gpu": 4,
        "gradient_accumulation_steps": accumulation,
        "gradient_clipping": 0 if kind == "CollageMuon" else 0.01,
        "collage": False,  # whatever DS_COLLAGE says
        "bf16": {"enabled": True},
        "optimizer": {"type": kind, "params": {"lr": 1e-4, "weight_decay": 0.1, **choice}},
        "zero_optimization": {
            "stage": stage,
            "reduce_bucket_size": 30_000,
            "stage3_param_persistence_threshold": 0,
            **offloading,
            **zero,
        },
    }
    torch.manual_seed(seed)
    model = _ResidualNet().bfloat16()
    made = deepspeed.initialize(model=model, model_parameters=model.parameters(), config=config)[0]
    yield made
    runtime.free_engine(made)


def batch(engine: DeepSpeedEngine, number: int, samples: int = 4) -> Tensor:
    generator = torch.Generator().manual_seed(2 * number + engine.global_rank)
    return torch.randn(samples, WIDTH, generator=generator).to(engine.device, torch.bfloat16)


def weights(engine: DeepSpeedEngine) -> Tensor:
    return torch.cat([safe_get_full_fp32_param(param).cpu().flatten() for param in engine.module.parameters()])


def name(stage: int, offload: bool) -> str:
    return f"ZeRO-{stage}, offload" if offload else f"ZeRO-{stage}"
