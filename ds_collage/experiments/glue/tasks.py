"""Each task's columns, labels and metrics, as GLUE defines them (Wang et al. 2019)."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

_BINARY, _ENTAILMENT = ("0", "1"), ("entailment", "not_entailment")


@dataclass(frozen=True)
class Task:
    folder: str
    # Column names in the TSV files: the texts, then the label.
    columns: tuple[str, ...]
    # The texts' names in the `datasets` library.
    fields: tuple[str, ...]
    labels: tuple[str, ...]  # none for a regression
    metrics: tuple[str, ...]
    epochs: int = 3
    # For each validation set, its file and its split in `datasets`.
    validation: tuple[tuple[str, str], ...] = (("dev", "validation"),)

    @property
    def name(self) -> str:
        return key_of(self.folder)


def key_of(name: str) -> str:
    return name.strip().lower().replace("-", "").replace("_", "")


_PAIR, _QUESTIONS = ("sentence1", "sentence2"), ("question1", "question2")
TASKS = {
    task.name: task
    for task in (
        Task("MRPC", ("#1 String", "#2 String", "Quality"), _PAIR, _BINARY, ("accuracy", "f1"), epochs=5),
        Task("QNLI", ("question", "sentence", "label"), ("question", "sentence"), _ENTAILMENT, ("accuracy",)),
        Task("SST-2", ("sentence", "label"), ("sentence",), _BINARY, ("accuracy",)),
        Task("CoLA", ("sentence", "label"), ("sentence",), _BINARY, ("matthews",)),
        Task("RTE", (*_PAIR, "label"), _PAIR, _ENTAILMENT, ("accuracy",)),
        Task("STS-B", (*_PAIR, "score"), _PAIR, (), ("pearson", "spearman")),
        Task("QQP", (*_QUESTIONS, "is_duplicate"), _QUESTIONS, _BINARY, ("accuracy", "f1")),
        Task(
            "MNLI",
            (*_PAIR, "gold_label"),
            ("premise", "hypothesis"),
            ("entailment", "neutral", "contradiction"),
            ("accuracy",),
            validation=(("dev_matched", "validation_matched"), ("dev_mismatched", "validation_mismatched")),
        ),
    )
}


def scores(task: Task, labels: Sequence[float], predictions: Sequence[float]) -> dict[str, float]:
    from scipy import stats
    from sklearn import metrics

    measures = {
        "accuracy": metrics.accuracy_score,
        "f1": metrics.f1_score,
        "matthews": metrics.matthews_corrcoef,
        "pearson": lambda *pair: stats.pearsonr(*pair).statistic if len(labels) > 1 else math.nan,
        "spearman": lambda *pair: stats.spearmanr(*pair).statistic,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a model that always answers alike scores 0 or NaN, which says it all
        return {name: float(measures[name](labels, predictions)) for name in task.metrics}
