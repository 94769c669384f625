"""How a job is spread over its devices, as the planner and the probe both see it."""

from dataclasses import dataclass
from typing import Any

from ds_collage.training import splits

MAX_GPUS, MAX_TOKENS = 1 << 16, 1 << 24


@dataclass(frozen=True)
class Layout:
    gpus: int = 1
    tp: int = 1
    pp: int = 1
    zero: int = 2
    micro_batch: int = 1
    seq_len: int = 2048
    accumulation: int = 2
    offload: bool = False
    activation_checkpointing: bool = False
    # Stock AdamW's step copies a whole parameter group's gradient twice, so small groups are its best case.
    group_size: int = 250_000_000

    @property
    def data_parallel(self) -> int:
        return self.gpus // (self.tp * self.pp)

    def check(self, config: Any) -> None:
        from ds_collage.training import architectures  # which imports torch

        if self.gpus > MAX_GPUS:
            raise ValueError(f"--gpus {self.gpus} is more than the limit of {MAX_GPUS:,}.")
        if self.micro_batch * self.seq_len > MAX_TOKENS:
            raise ValueError(f"--micro-batch times --seq-len is more than the limit of {MAX_TOKENS:,} tokens.")
        splits.check_ranks(self.gpus, self.tp, self.pp)
        architectures.check_splits(config, self.tp, self.pp)
        splits.check_stage(self.zero, self.pp, self.offload)
