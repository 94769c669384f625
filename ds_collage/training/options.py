"""The options of a training run."""

from dataclasses import dataclass
from pathlib import Path

from ds_collage.storage.table import MODE_NAMES

STOCK_MODE, FP32_MODE, OPTIMI_MODE, BNB_MODE = "fp32-master", "fp32", "optimi", "bnb-8bit"
PEER_MODES = (OPTIMI_MODE, BNB_MODE)
TRAINING_MODES = (*MODE_NAMES, STOCK_MODE, FP32_MODE, *PEER_MODES)


@dataclass(frozen=True)
class Options:
    """A run's options. None leaves a setting to the ds_config, and to a default if that has none or "auto"."""

    text: Path
    model: str = "gpt-tiny"
    tokenizer: str | None = None
    valid: Path | None = None
    encoding: str | None = None
    text_key: str = "text"
    config: Path | None = None
    mode: str | None = None
    arithmetic: str | None = None
    zero: int | None = None
    offload: bool = False
    tp: int | None = None
    pp: int = 1
    activation_checkpointing: bool = False
    steps: int = 200
    seq_len: int = 128
    micro_batch: int | None = None
    accumulation: int | None = None
    lr: float | None = None
    betas: list[float] | None = None
    weight_decay: float | None = None
    warmup: int | None = None
    seed: int = 0
    eval_every: int | None = None
    eval_sequences: int = 256
    out: Path | None = None
    save_every: int | None = None
    resume: bool = False
    dtype: str = "bf16"
    metrics_every: int | None = None
    init_from: Path | None = None
    # These two have no flag.
    keep_only_last: bool = False
    linear_decay: bool = False
