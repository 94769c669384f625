"""How a job is spread over its devices, as the planner and the probe both see it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ds_collage.training import splits

if TYPE_CHECKING:
    from ds_collage.memory.shapes import Shapes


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

    def check(self, shapes: "Shapes") -> None:
        splits.check_ranks(self.gpus, self.tp, self.pp)
        splits.check_model(self.tp, self.pp, shapes.heads, shapes.key_value_heads, shapes.layers)
        splits.check_stage(self.zero, self.pp, self.offload)
