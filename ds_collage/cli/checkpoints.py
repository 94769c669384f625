import argparse
from pathlib import Path
from typing import Any

from ds_collage.cli import values

_DTYPES = {"float32": "float32", "fp32": "float32", "bfloat16": "bfloat16", "bf16": "bfloat16"}
_DTYPES |= {"float16": "float16", "fp16": "float16"}


def _add(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=summary)
    parser.add_argument("source", type=Path, metavar="CKPT", help="the folder with `latest`, or one checkpoint in it")
    parser.add_argument("target", type=Path, metavar="OUT", help="a new folder")
    parser.add_argument("--overwrite", action="store_true", help="replace OUT and all that is in it")
    return parser


def add_commands(commands: Any) -> None:
    parser = _add(commands, "export", "write a checkpoint's weights as safetensors, with δ folded in")
    parser.add_argument("--dtype", type=str.lower, choices=_DTYPES, default="float32", help="default: float32")
    parser.add_argument("--config", help="the model's config.json, folder or name (default: the one beside CKPT)")
    parser.add_argument("--max-shard-size", type=values.byte_size, default="2GB", metavar="SIZE", help="default: 2GB")
    parser.set_defaults(run=_export)
    _add(commands, "reshard", "write a checkpoint that loads at any world size and stage").set_defaults(run=_reshard)


def _export(args: argparse.Namespace) -> None:
    import torch

    from ds_collage.checkpoint.export import export
    from ds_collage.zero.saved.universal import merge_tensor_parallel

    size = export(
        args.source,
        args.target,
        getattr(torch, _DTYPES[args.dtype]),
        args.config,
        args.max_shard_size,
        args.overwrite,
        merge_tensor_parallel,
    )
    print(f"Wrote {size / 1e6:,.1f} MB of {args.dtype} weights to {args.target}")
    if not (args.target / "config.json").exists():
        print("from_pretrained also needs the model's config.json: pass --config.")


def _reshard(args: argparse.Namespace) -> None:
    from ds_collage.checkpoint.reshard import reshard
    from ds_collage.zero.saved.universal import merge_tensor_parallel

    tag = reshard(args.source, args.target, args.overwrite, merge_tensor_parallel)
    print(f"Wrote {args.target / tag}. Pass {args.target} to engine.load_checkpoint, or to train --resume --out.")
