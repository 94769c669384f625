"""How a job is spread over its devices, as the planner and the probe both see it."""

import math
from dataclasses import dataclass
from typing import Any

from ds_collage.training import splits

MAX_GPUS = 1 << 16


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
    sp: int = 1  # Ulysses: so many of the data-parallel ranks share each sequence

    @property
    def data_parallel(self) -> int:
        return self.gpus // (self.tp * self.pp)

    @property
    def communicators(self) -> int:
        """The number of NCCL communicators: one for each kind of parallelism."""
        return sum(degree > 1 for degree in (self.data_parallel, self.tp, self.pp, self.sp))

    def check(self, config: Any) -> None:
        from ds_collage.training import architectures  # which imports torch

        if self.gpus > MAX_GPUS:
            raise ValueError(f"--gpus {self.gpus} is more than the limit of {MAX_GPUS:,}.")
        splits.check_micro_batch(self.micro_batch, self.seq_len)
        splits.check_ranks(self.gpus, self.tp, self.pp)
        architectures.check_splits(config, self.tp, self.pp)
        splits.check_stage(self.zero, self.pp, self.offload)
        heads = math.gcd(*architectures.per_layer(config, "num_attention_heads"))
        if self.data_parallel % self.sp or heads % self.sp:
            raise ValueError(
                f"The config's sequence parallelism of {self.sp} must divide both the {self.data_parallel} "
                f"data-parallel GPUs (see --gpus) and the model's {heads} attention heads."
            )
