"""What each mode stores. Dtypes stand by name, so that the command line can list the modes without importing torch."""

# The weight's δ, the moments, and whether AdamW's second moment or SGD's momentum has a bf16 δ too.
STORED = {
    "light": ("bfloat16", "bfloat16", False),
    "plus": ("bfloat16", "bfloat16", True),
    "exact": ("int16", "bfloat16", True),
    # The baselines that the paper compares with.
    "bf16": (None, "bfloat16", False),
    "fp32-moments": (None, "float32", False),
    "stochastic": (None, "bfloat16", False),
    "kahan": ("bfloat16", "bfloat16", False),
}
MODE_NAMES = tuple(STORED)
ARITHMETICS = ("fused", "paper")
