"""The ways to spread a job over ranks that cannot work, for `train`, `plan` and `probe` alike."""

MAX_TOKENS, _MAX_TOKENS_IN_A_STEP = 1 << 24, 1 << 28  # the first is for a micro-batch


def check_micro_batch(samples: int, seq_len: int) -> None:
    if samples * seq_len > MAX_TOKENS:
        raise ValueError(f"--micro-batch times --seq-len is more than the limit of {MAX_TOKENS:,} tokens.")


def check_step(samples: int, seq_len: int) -> None:
    """The built-in loop makes a step's whole batch at once, on every rank."""
    if samples * seq_len > _MAX_TOKENS_IN_A_STEP:
        raise ValueError(
            f"A step of {samples:,} sequences of {seq_len:,} tokens is more than the limit of "
            f"{_MAX_TOKENS_IN_A_STEP:,} tokens. Lower --accumulation, or the config's train_batch_size."
        )


def check_ranks(ranks: int, tp: int, pp: int) -> None:
    if ranks % (tp * pp):
        raise ValueError(f"--tp {tp} and --pp {pp} need a multiple of {tp * pp} ranks or GPUs, and there are {ranks}.")


def check_model(tp: int, pp: int, heads: list[int], key_value_heads: list[int], layers: int) -> None:
    """The numbers of heads are those of all layers."""
    for what, counts in (("attention heads", heads), ("key-value heads", key_value_heads)):
        for count in counts:
            if count % tp:
                raise ValueError(f"The model's {count} {what} are not divisible by --tp {tp}.")
    if pp > layers:
        raise ValueError(f"--pp {pp} is more than the model's {layers} layers.")


def check_stage(stage: int, pp: int, offload: bool) -> None:
    if pp > 1 and stage > 1:
        raise ValueError(f"--pp {pp} needs --zero 0 or 1: DeepSpeed's pipeline lacks stage {stage}. Pass --zero 1.")
    if offload and not stage:
        raise ValueError("--offload needs --zero 1, 2 or 3.")
