"""The measurements of `ds-collage bench`."""

DEFAULT_PARTS = ("kernel", "cache", "others", "optimizer", "small", "scaling", "step", "training")
PARTS = (*DEFAULT_PARTS, "checkpoint", "muon", "tensors", "accelerate")
PEERS = ("deepspeed", "torch-masters", "torch-bf16", "flashoptim", "bitsandbytes", "torchao", "optimi")
