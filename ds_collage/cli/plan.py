import argparse
import dataclasses
from pathlib import Path
from typing import Any

from ds_collage.cli import layout as layout_flags
from ds_collage.cli import values
from ds_collage.memory.cards import CARDS
from ds_collage.training.options import STOCK_MODE

_USUAL_MODES = ("bf16", "light", "plus", STOCK_MODE)  # exact takes what plus does
_BESIDE_A_CONFIG, _BESIDE_FP16 = (STOCK_MODE, "exact", "compact8", "compact7"), (STOCK_MODE, "plus", "light")
_MOST_LORA_RANK, _MOST_IMAGES = 1 << 14, 1 << 10


def add_commands(commands: Any) -> None:
    summary = "predict the peak memory of a job, and what fits, without allocating it"
    parser = commands.add_parser("plan", help=summary, description=summary)
    layout_flags.add_flags(parser, needs_model=True)
    add = parser.add_argument
    add("--config", type=Path, metavar="FILE", help="your ds_config; flags override it")
    memory = parser.add_mutually_exclusive_group().add_argument
    memory("--gpu", type=values.card, metavar="NAME", dest="gpu_memory", help=", ".join(CARDS))
    memory("--gpu-memory", type=values.memory_size, metavar="SIZE", help="what each offers; GB is GiB (default: 80GB)")
    add("--mode", type=str.lower, nargs="+", choices=layout_flags.MODES, help=f"default: {' '.join(_USUAL_MODES)}")
    add("--lora-rank", type=values.up_to(_MOST_LORA_RANK), metavar="R", help="train only LoRA adapters")
    add("--lora-targets", nargs="+", metavar="NAME", help="the modules that get one (default: all linear layers)")
    add("--attention", choices=["sdpa", "flash", "eager"], help="default: the config's, or transformers' choice")
    add("--images", type=values.up_to(_MOST_IMAGES), default=0, metavar="N", help="in each sample (default: none)")
    add("--trust-remote-code", action="store_true", help="run the model's own code, if it needs that")
    add("--runtime-memory", type=values.memory_size, metavar="SIZE", help="what is used beside tensors (default: 1GB)")
    add("--plot", type=Path, metavar="FILE", help="draw a stacked chart into this new .png, .svg or .pdf")
    add("--json", action="store_true", help="print JSON; its top level is for the first --mode, the config's, or plus")
    parser.set_defaults(run=_run)


def _training(args: argparse.Namespace) -> tuple[Any, list[str]]:
    from ds_collage.memory import meta_models
    from ds_collage.memory.workload import Training
    from ds_collage.training import architectures, model_config

    config, _, adapter = model_config.find(args.model, args.trust_remote_code, may_be_adapter=True)
    lora, notes = meta_models.lora_of(adapter, args.lora_rank, args.lora_targets), []
    if any(getattr(part, "quantization_config", None) for part in (config, architectures.language_part(config))):
        notes.append("The model's quantization_config is ignored: this plan is for its weights in 16 bits.")
    if args.images and not hasattr(config, "vision_config"):
        raise ValueError(f"--images needs a model with a vision tower, and {config.model_type} has none.")
    if hasattr(config, "vision_config") and not args.images:
        notes.append("This plan is for text alone. --images adds the vision tower's activations.")
    named = str(config._attn_implementation or "")
    attention = args.attention or (
        "flash" if "flash" in named or "flex" in named else named == "eager" and named or None
    )
    return Training(config, lora, attention, args.images), notes


def _table(modes: dict[str, Any], rough: bool) -> str:
    from ds_collage.memory import charts, plan

    def row(label: str, cell: Any) -> list[object]:
        return [label, *map(cell, modes.values())]

    rows: list[list[object]] = [["GiB on the fullest device", *modes]]
    rows += [row(f"  {charts.LABELS[part]}", lambda m, part=part: values.gib(m["parts"][part])) for part in plan.PARTS]
    rows += [
        row("peak" + " (rough)" * rough, lambda m: values.gib(m["peak_bytes"])),
        row("reached at", lambda m: m["moment"].removeprefix("the ")),
        row("fits" + " (rough)" * rough, lambda m: "yes" if m["fits"] else "NO"),
        row("longest sequence", lambda m: m["max_seq_len"] or "none"),
        row("largest micro-batch", lambda m: m["max_micro_batch"] or "none"),
    ]
    if any(planned["host_bytes"] for planned in modes.values()):
        rows.append(row("GiB on the host, for each rank", lambda m: values.gib(m["host_bytes"])))
    return values.table(rows)


def _by_mode(job: Any, names: list[str], capacity: int) -> dict[str, Any]:
    from ds_collage.memory import plan

    modes = {}
    for mode in sorted(names, key=lambda name: sum(plan.MODES[name])):  # the longest sequence's trace serves the others
        peak = plan.peak(own := job.changed(mode))
        limits = {f"max_{name}": plan.limit(own, capacity, name) for name in ("seq_len", "micro_batch")}
        modes[mode] = {"fits": peak.bytes <= capacity, "peak_bytes": peak.bytes, **dataclasses.asdict(peak), **limits}
    return {mode: modes[mode] for mode in names}


def _advice(job: Any, capacity: int) -> dict[str, Any]:
    from ds_collage.memory import advice

    start = f"{job.mode} does not fit."
    if not (found := advice.least_change(job, capacity)):
        text = (
            f"{start} Nor does it with more GPUs: it needs a shorter sequence, a smaller micro-batch or a larger GPU."
        )
        return {"text": text, "flags": None, "peak_bytes": None}
    host = f", and {values.gib(found.peak.host_bytes)} on the host for each rank" * bool(found.peak.host_bytes)
    text = f"{start} With {found.words} it does, in {values.gib(found.peak.bytes)} GiB{host}: {' '.join(found.flags)}"
    return {"text": text, "flags": found.flags, "peak_bytes": found.peak.bytes}


def _run(args: argparse.Namespace) -> None:
    from ds_collage.memory import charts, plan

    if args.plot and args.plot.exists():
        raise ValueError(f"--plot {args.plot} exists. Choose a new file.")
    training, notes = _training(args)
    job, capacity = layout_flags.job(args, training, notes), args.gpu_memory or 80 << 30
    job = dataclasses.replace(job, runtime_bytes=args.runtime_memory or job.runtime_bytes)
    usual = [job.mode, *(_BESIDE_FP16 if job.settings.fp16 else _BESIDE_A_CONFIG)] if args.config else _USUAL_MODES
    job = job.changed(args.mode[0] if args.mode else None)
    modes, layout, workload = _by_mode(job, list(dict.fromkeys(args.mode or usual)), capacity), job.layout, job.workload
    parts = {stage.part: None for stage in workload.stages(layout)}
    doubts = list(dict.fromkeys(f"Rough: {doubt}." for part in parts for doubt in part.doubts))
    first = next(iter(parts))
    if first.has_scan:
        notes.append("This plan is for the scan in plain PyTorch. A fused kernel, such as mamba_ssm's, needs less.")
    if longest := first.growth.longest_traced:
        notes.append(f"The model loops over its tokens, so its activations are extrapolated from {longest} of them.")
    advice = None if modes[job.mode]["fits"] else _advice(job, capacity)
    adapters = f", and {workload.trainable / 1e6:.1f}M in LoRA" * bool(training.lora)
    title = (
        f"{args.model} ({workload.parameters / 1e9:.2f}B parameters{adapters}) on {layout.gpus} × "
        f"{values.gib(capacity)} GiB\n"
        f"data {layout.data_parallel} × tensor {layout.tp} × pipeline {layout.pp}, ZeRO {layout.zero}, micro-batch "
        f"{layout.micro_batch} × {layout.seq_len} tokens, accumulation {layout.accumulation}. Predicted, not measured."
    )
    if args.plot:
        charts.stacked(modes, capacity, title + " Rough." * bool(doubts), args.plot)
    if not args.json:
        endings = "\n".join([*notes, *doubts, *([advice["text"]] if advice else [])])
        print(*filter(None, [title, _table(modes, bool(doubts)), endings]), sep="\n\n")
        return
    report = {"mode": job.mode, **modes[job.mode], "model": args.model, "parameters": workload.parameters}
    report |= {"trainable_parameters": workload.trainable, "activation_bytes": plan.kept_for_backward(job)}
    report |= {"capacity_bytes": capacity, "rough": bool(doubts), "notes": notes + doubts, "advice": advice}
    print(values.as_json(report | {"layout": dataclasses.asdict(layout), "modes": modes}))
