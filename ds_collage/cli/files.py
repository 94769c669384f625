"""The commands that convert or check files: `convert-config`, `export`, `reshard` and `verify`."""

import argparse
import json
import re
import sys
from pathlib import Path
from typing import Any

from ds_collage.cli import values
from ds_collage.storage.table import MODE_NAMES

_DTYPES = {"float32": "float32", "fp32": "float32", "bfloat16": "bfloat16", "bf16": "bfloat16"}
_DTYPES |= {"float16": "float16", "fp16": "float16"}
_SOURCE_HELP = "the folder with `latest`, one checkpoint in it, or a Trainer's checkpoint-N"


def _add(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=summary)
    parser.add_argument("source", type=Path, metavar="CKPT", help=_SOURCE_HELP)
    parser.add_argument("target", type=Path, metavar="OUT", help="a new folder")
    parser.add_argument("--overwrite", action="store_true", help="replace OUT and all that is in it")
    return parser


def add_commands(commands: Any) -> None:
    _add_convert_config(commands)
    parser = _add(commands, "export", "write a checkpoint's weights as safetensors, with δ folded in")
    parser.add_argument("--dtype", type=str.lower, choices=_DTYPES, default="float32", help="default: float32")
    parser.add_argument("--config", help="the model's config.json, folder or name (default: the one beside CKPT)")
    parser.add_argument("--max-shard-size", type=values.byte_size, default="2GB", metavar="SIZE", help="default: 2GB")
    parser.add_argument("--adapter", action="store_true", help="write a PEFT run's adapter, and not the merged model")
    parser.add_argument(
        "--base", help="the folder or name of a PEFT run's base model (default: where it was loaded from)"
    )
    parser.set_defaults(run=_export)
    summary = "write a checkpoint that loads at any tensor or pipeline degree, and in stock DeepSpeed"
    _add(commands, "reshard", summary).set_defaults(run=_reshard)
    summary = "check every byte of a checkpoint, without loading a model"
    parser = commands.add_parser("verify", help=summary, description=summary)
    parser.add_argument("source", type=Path, metavar="CKPT", help=_SOURCE_HELP)
    parser.set_defaults(run=_verify)


def _export(args: argparse.Namespace) -> None:
    import torch

    from ds_collage.checkpoint import export

    dtype = getattr(torch, _DTYPES[args.dtype])
    options = export.ExportOptions(dtype, args.max_shard_size, args.overwrite, args.config, args.base, args.adapter)
    size = export.export(args.source, args.target, options)
    print(f"Wrote {size / 1e6:,.1f} MB of {args.dtype} weights to {args.target}")
    if not args.adapter and not (args.target / "config.json").exists():
        print("from_pretrained also needs the model's config.json: pass --config.")
    elif not (args.target / "tokenizer_config.json").exists():
        print("No tokenizer was found. --config can name a folder that has one.")


def _reshard(args: argparse.Namespace) -> None:
    from ds_collage.checkpoint import stock_files
    from ds_collage.checkpoint.reshard import reshard

    if stock_files.for_stock(args.source, args.target, args.overwrite):
        return print(f"Wrote {args.target}. The Trainer or Accelerate resumes from it, with or without ds-collage.")
    tag = reshard(args.source, args.target, args.overwrite)
    print(f"Wrote {args.target / tag}. Pass {args.target} to engine.load_checkpoint, or to train --resume --out.")


def _verify(args: argparse.Namespace) -> int:
    from ds_collage.checkpoint import beside_stock, checksums, reader, state_folders, verify

    beside_stock.finish_staged(args.source)
    if record := beside_stock.any_record(args.source):
        folder = around = args.source
        beside, how = beside_stock.every_digest(around, record), "their digests"
        changed = beside_stock.changed(around, beside)
        faults = [beside_stock.has_changed(around / name, around / beside_stock.RECORDS) for name in changed]
        paths = [around / name for name in beside]
    else:
        folder = reader.locate(args.source)
        folders = state_folders.every(args.source) or [folder]
        faults = [fault for each in folders for fault in verify.faults(each)]
        around, beside = folder.resolve().parent, {} if faults else state_folders.digests(folder)
        how = "their checksums" if (folder / checksums.FOLDER).is_dir() else "the CRC-32 that torch wrote, if any"
        paths = [path for each in folders for path in verify.saved_files(each)] + [around / name for name in beside]
    if faults:
        print("\n".join(dict.fromkeys(f"ds-collage: error: {fault}" for fault in faults)), file=sys.stderr)
        return 1
    size = sum(path.stat().st_size for path in paths)
    print(f"{around if beside else folder} is whole: {len(paths)} files of {size / 1e6:,.1f} MB match {how}.")
    if re.fullmatch(r"checkpoint-\d+", around.resolve().name):
        if not beside:
            print(f"Only DeepSpeed's files were checked, and not the Trainer's own in {around}.")
        if not (around / "trainer_state.json").exists():
            print("The Trainer did not finish this checkpoint: it has no trainer_state.json, which a resume needs.")
    return 0


def _add_convert_config(commands: Any) -> None:
    summary = "print a ds_config rewritten for a Collage optimizer type; say on stderr what changed"
    parser = commands.add_parser("convert-config", help=summary, description=summary)
    parser.add_argument("config", type=Path, metavar="IN", help="a ds_config, or an Accelerate config for DeepSpeed")
    parser.add_argument("--mode", type=str.lower, choices=MODE_NAMES, help="default: the config's, or plus")
    parser.add_argument("--dtype", type=str.lower, choices=["bf16", "fp16"], default="bf16", help="default: bf16")
    parser.set_defaults(run=_convert_config)


def _convert_config(args: argparse.Namespace) -> None:
    from ds_collage.compat import versions
    from ds_collage.config import conversion, launch_files, rules

    given = launch_files.read(args.config, versions.known_config_keys())
    result = conversion.convert(given.ds_config, versions.known_config_keys(), args.mode, args.dtype)
    block = result.config["optimizer"]
    if "mode" not in block["params"] and (algorithm := rules.algorithm_of(block["type"])):
        mode = block["params"]["mode"] = algorithm.default_mode
        better = mode == "plus" and args.dtype == "bf16"
        advice = ". For bf16, --mode exact takes as many bytes and loses no small updates (docs/modes.md)"
        result.changes.append(f"optimizer.params.mode is {mode}, the default{advice if better else ''}")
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
