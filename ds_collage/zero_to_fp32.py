"""The command behind a checkpoint's zero_to_fp32.py: DeepSpeed's converter, with the flags of DeepSpeed's script."""

import argparse as _argparse
import sys as _sys
from pathlib import Path as _Path

__all__ = ["main"]


def main() -> int:
    parser = _argparse.ArgumentParser(description="Write a checkpoint's weights in fp32, with δ folded in.")
    parser.add_argument("checkpoint_dir", type=_Path, help="the folder with `latest`, or one checkpoint in it")
    parser.add_argument("output_dir", help="the folder for the weights")
    parser.add_argument("--max_shard_size", default="5GB", help="default: 5GB")
    parser.add_argument("--safe_serialization", action="store_true", help="write safetensors, and not torch's files")
    parser.add_argument("-t", "--tag", help="default: the one that `latest` names")
    parser.add_argument("--exclude_frozen_parameters", action="store_true")
    parser.add_argument("-d", "--debug", action="store_true", help="show an error's traceback")
    options = vars(parser.parse_args())
    source, tag, debug = options.pop("checkpoint_dir"), options.pop("tag"), options.pop("debug")

    from deepspeed.utils.zero_to_fp32 import convert_zero_checkpoint_to_fp32_state_dict

    from ds_collage.checkpoint import files, reader

    try:
        folder = reader.locate(files.surviving(source / tag) if tag else source).resolve()
        convert_zero_checkpoint_to_fp32_state_dict(str(folder.parent), tag=folder.name, **options)
    except (OSError, ValueError) as error:
        if debug:
            raise
        print(f"zero_to_fp32.py: error: {error}", file=_sys.stderr)
        return 1
    return 0
