"""Run an unmodified script with the Collage optimizers registered.

usage: deepspeed --module ds_collage.run SCRIPT [ARGS...]
       deepspeed --module ds_collage.run -m MODULE [ARGS...]
"""

import os
import runpy
import sys


def _main(arguments: list[str]) -> None:
    # The launcher puts this before everything else, and scripts expect it as their own first argument.
    local_rank = [arguments.pop(0)] if arguments and arguments[0].startswith("--local_rank=") else []
    if arguments[:1] in (["-h"], ["--help"]):
        print(__doc__)
    elif not arguments or arguments == ["-m"]:
        sys.exit(__doc__)
    elif arguments[0] == "-m":
        sys.argv = [arguments[1], *local_rank, *arguments[2:]]
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    elif os.path.exists(arguments[0]):
        sys.argv = [arguments[0], *local_rank, *arguments[1:]]
        sys.path[0] = os.path.dirname(os.path.realpath(arguments[0]))  # as `python SCRIPT` does
        runpy.run_path(arguments[0], run_name="__main__")
    else:
        sys.exit(f"ds_collage.run: there is no script {arguments[0]!r}. To run a module, put -m before its name.")


if __name__ == "__main__":
    _main(sys.argv[1:])
