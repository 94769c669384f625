"""The `ds-collage` command: argument parsing and printing. Slow imports wait until a command runs."""

import argparse
import io
import sys
import warnings

import ds_collage
from ds_collage.cli import compare, files, glue, machine, plan, probe, train
from ds_collage.compat import logs


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="ds-collage", description="DeepSpeed ZeRO without fp32 master weights.")
    parser.add_argument("--version", action="version", version=f"ds-collage {ds_collage.__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    machine.add_doctor(commands)
    for module in (train, compare, glue, files, plan, probe):
        module.add_commands(commands)
    machine.add_bench(commands)
    return parser


def main(arguments: list[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal has a δ
    arguments = sys.argv[1:] if arguments is None else arguments
    own = arguments.index("--") if "--" in arguments else len(arguments)
    # The launcher adds this, and sets LOCAL_RANK too.
    arguments = [word for word in arguments[:own] if not word.startswith("--local_rank=")] + arguments[own:]
    parsed = _parser().parse_args(arguments)
    if "check" in parsed:
        parsed.check(parsed)
    parsed.arguments = arguments
    warnings.filterwarnings("ignore", category=FutureWarning, module="torch.distributed")  # about DeepSpeed's calls
    logs.import_deepspeed()  # only now, so that --help and mistakes are answered at once
    try:
        with logs.on_stderr():
            return parsed.run(parsed) or 0
    except (ValueError, OSError) as error:
        print(f"ds-collage: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
