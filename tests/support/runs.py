"""A short run of the training loop, inside the ranks."""

import dataclasses

from ds_collage.experiments import training
from ds_collage.experiments.settings import Options

SMALL = {"seq_len": 32, "micro_batch": 2, "steps": 8, "lr": 2e-3, "eval_sequences": 8}


def train(text, **options):
    return dataclasses.asdict(training.train(Options(text, **(SMALL | options))))
