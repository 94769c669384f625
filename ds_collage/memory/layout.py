"""How a job is spread over its devices, as the planner and the probe both see it."""

from dataclasses import dataclass

from ds_collage.memory.shapes import Shapes


def check_splits(tp: int, pp: int, heads: int, key_value_heads: int, layers: int) -> None:
    for what, count in (("attention heads", heads), ("key-value heads", key_value_heads)):
        if count % tp:
            raise ValueError(f"The model's {count} {what} are not divisible by --tp {tp}.")
    if pp > layers:
        raise ValueError(f"--pp {pp} is more than the model's {layers} layers.")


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

    def check(self, shapes: Shapes) -> None:
        if self.gpus % (self.tp * self.pp):
            raise ValueError(f"--gpus {self.gpus} is not a multiple of --tp {self.tp} × --pp {self.pp}.")
        check_splits(self.tp, self.pp, shapes.heads, shapes.key_value_heads, shapes.layers)
        if self.pp > 1 and self.zero > 1:
            raise ValueError(f"--pp {self.pp} needs --zero 0 or 1: DeepSpeed's pipeline lacks stage {self.zero}.")
        if self.offload and not self.zero:
            raise ValueError("--offload needs --zero 1, 2 or 3.")
