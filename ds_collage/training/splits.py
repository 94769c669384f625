"""The ways to spread a job over ranks that cannot work, for `train`, `plan` and `probe` alike."""


def check_ranks(ranks: int, tp: int, pp: int) -> None:
    if ranks % (tp * pp):
        raise ValueError(f"--tp {tp} and --pp {pp} need a multiple of {tp * pp} ranks or GPUs, and there are {ranks}.")


def check_model(tp: int, pp: int, heads: int, key_value_heads: int, layers: int) -> None:
    for what, count in (("attention heads", heads), ("key-value heads", key_value_heads)):
        if count % tp:
            raise ValueError(f"The model's {count} {what} are not divisible by --tp {tp}.")
    if pp > layers:
        raise ValueError(f"--pp {pp} is more than the model's {layers} layers.")


def check_stage(stage: int, pp: int, offload: bool) -> None:
    if pp > 1 and stage > 1:
        raise ValueError(f"--pp {pp} needs --zero 0 or 1: DeepSpeed's pipeline lacks stage {stage}. Pass --zero 1.")
    if offload and not stage:
        raise ValueError("--offload needs --zero 1, 2 or 3.")
