"""Short runs of the training loop and of the commands, inside the ranks."""

import contextlib
import dataclasses
import io

from ds_collage import cli
from ds_collage.training import loop
from ds_collage.training.options import Options

SMALL = {"seq_len": 32, "micro_batch": 2, "steps": 8, "lr": 2e-3, "eval_sequences": 8}


def train(text, **options):
    return dataclasses.asdict(loop.train(Options(text, **(SMALL | options))))


def command_on_ranks(*arguments):
    """`ds-collage ...` as under a launcher. Returns its exit status, stdout and stderr."""
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as error:
        status = cli.main([*map(str, arguments)])
    return status, out.getvalue(), error.getvalue()
