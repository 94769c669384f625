"""How much each part does: on a GPU, and in the rehearsal on a CPU."""

from dataclasses import dataclass

from ds_collage.experiments.bench import PEERS
from ds_collage.experiments.doctor import CHECKS
from ds_collage.training.options import STOCK_MODE


@dataclass(frozen=True)
class Sizes:
    modes: tuple[str, ...] = (STOCK_MODE, "exact", "compact8", "compact7")
    probed_modes: tuple[str, ...] = modes
    doctor_checks: tuple[str, ...] = tuple(check for check in CHECKS if check != "speed")
    test_files: tuple[str, ...] = ("*/test_*.py",)
    bench_flags: tuple[str, ...] = ()
    bench_models: tuple[str, ...] = ("smollm2-135m", "gpt-2.7b")
    peers: tuple[str, ...] = PEERS
    large_model: str = "llama-3.1-8b"
    large_model_tokens: int = 2048
    large_model_steps: int = 20
    most_layers: int = 1024
    cpu_budget: int | None = None  # stands in for the GPU's memory
    fine_tuned_model: str = "smollm2-135m"
    fine_tuning_steps: int = 20
    pretrained_model: str = "gpt-125m"
    pretrained_layers: int = 14  # with a token for each byte, 100M parameters
    pretraining_batch: tuple[int, int] = (8, 1024)
    pretraining_steps: int = 1000
    muon_steps: int = 300
    seeds_of_stock: int = 2
    # With the builds before it, a part stays under eight minutes.
    part_seconds: int = 390
    step_seconds: int = 300


SMALL = Sizes(
    modes=(STOCK_MODE, "compact8"),
    probed_modes=("compact8",),
    doctor_checks=("races",),
    test_files=("zero/test_persistent.py", "project/test_version.py"),
    bench_flags=("--parameters", "100000", "--rounds", "2"),
    bench_models=("gpt-tiny",),
    peers=tuple(peer for peer in PEERS if peer not in ("deepspeed", "torchao")),  # which compile for minutes
    large_model="llama-tiny",
    large_model_tokens=32,
    large_model_steps=4,
    most_layers=1,
    cpu_budget=2 << 30,
    fine_tuned_model="llama-tiny",
    fine_tuning_steps=4,
    pretrained_model="gpt-tiny",
    pretrained_layers=1,
    pretraining_batch=(4, 32),
    pretraining_steps=8,
    muon_steps=8,
    seeds_of_stock=1,
    part_seconds=3000,  # a busy CPU must not fail it
    step_seconds=1500,
)
