"""The training runs behind docs/results.md: `python -m evidence` makes them, `python -m evidence.report` shows them."""

from pathlib import Path

RESULTS = Path(__file__).parent / "results"
TASKS = ["fine-tuning", "dpo", "pretraining"]

REFERENCE = "fp32-master"
# The reference with each batch's examples in reverse order, which changes nothing but the rounding of its sums.
CONTROL = "fp32-master-reordered"
