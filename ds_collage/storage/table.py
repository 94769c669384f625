"""What each mode stores. Dtypes stand by name, so that the command line can list the modes without importing torch."""

# The weight's δ, the first and the second moment, and whether the second, or SGD's momentum, has a bf16 δ too.
STORED = {
    "light": ("bfloat16", "bfloat16", "bfloat16", False),
    "plus": ("bfloat16", "bfloat16", "bfloat16", True),
    "exact": ("int16", "bfloat16", "bfloat16", True),
    # Their moments are the codes of codes.py.
    "compact9": ("int16", "uint8", "int16", False),
    "compact8": ("int8", "uint8", "int16", False),
    "compact7": ("int8", "uint8", "uint8", False),
    "compact6": (None, "uint8", "uint8", False),
    # The baselines that the paper compares with.
    "bf16": (None, "bfloat16", "bfloat16", False),
    "fp32-moments": (None, "float32", "float32", False),
    "stochastic": (None, "bfloat16", "bfloat16", False),
    "kahan": ("bfloat16", "bfloat16", "bfloat16", False),
}
MODE_NAMES = tuple(STORED)
COMPACT_MODES = tuple(name for name in STORED if name.startswith("compact"))
ARITHMETICS = ("fused", "paper")
