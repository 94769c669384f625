import argparse
import json
import sys
from pathlib import Path
from typing import Any

from ds_collage.storage.table import MODE_NAMES


def add_commands(commands: Any) -> None:
    summary = "print a ds_config rewritten for CollageAdamW or CollageSGD; say on stderr what changed"
    parser = commands.add_parser("convert-config", help=summary, description=summary)
    parser.add_argument("config", type=Path, metavar="IN", help="a ds_config, or an Accelerate config for DeepSpeed")
    parser.add_argument("--mode", type=str.lower, choices=MODE_NAMES, help="default: the config's, or plus")
    parser.add_argument("--dtype", type=str.lower, choices=["bf16", "fp16"], default="bf16", help="default: bf16")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    from ds_collage.compat import versions
    from ds_collage.config import conversion, launch_files

    given = launch_files.read(args.config, versions.known_config_keys())
    result = conversion.convert(given.ds_config, versions.known_config_keys(), args.mode, args.dtype)
    if given.from_accelerate:
        result.differences.append(
            "This is the ds_config of that Accelerate config. Name it there as deepspeed_config_file, and remove "
            "mixed_precision and the ZeRO settings, which Accelerate refuses beside a file. Or keep the Accelerate "
            "config as it is, and set DS_COLLAGE to a mode."
        )
    print(json.dumps(result.config, indent=2))
    for heading, lines in (("Changed", result.changes or ["nothing"]), ("Behaves differently", result.differences)):
        if lines:
            print(f"{heading}:", *(f"  - {line}" for line in lines), sep="\n", file=sys.stderr)
