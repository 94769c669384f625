import argparse
import dataclasses
from pathlib import Path
from typing import Any

from ds_collage import _messages
from ds_collage.cli import layout as layout_flags
from ds_collage.cli import values
from ds_collage.memory.cards import CARDS
from ds_collage.training.options import STOCK_MODE

_BESIDE_A_CONFIG, _BESIDE_FP16 = (STOCK_MODE, "exact", "compact8", "compact7"), (STOCK_MODE, "plus", "light")
_USUAL_MODES = ("bf16", "light", "plus", *_BESIDE_A_CONFIG)
_MOST_LORA_RANK, _MOST_IMAGES = 1 << 14, 1 << 10


def add_commands(commands: Any) -> None:
    summary = "predict the peak memory of a job, and what fits, without allocating it"
    parser = commands.add_parser("plan", help=summary, description=summary)
    layout_flags.add_flags(parser, needs_model=True)
    add = parser.add_argument
    add("--config", type=Path, metavar="FILE", help="your ds_config or Accelerate config; flags override it")
    add(
        "--backend",
        choices=["deepspeed", "ddp", "fsdp2"],
        help="ddp includes one GPU (default: the config's, or deepspeed)",
    )
    add(
        "--dtype",
        choices=["bf16", "fp32"],
        help="without DeepSpeed: what the script loads the model in (default: bf16)",
    )
    memory = parser.add_mutually_exclusive_group().add_argument
    memory("--gpu", type=values.known_card, metavar="NAME", help=", ".join(CARDS))
    memory("--gpu-memory", type=values.memory_size, metavar="SIZE", help="what each offers; GB is GiB (default: 80GB)")
    add("--mode", type=str.lower, nargs="+", choices=layout_flags.MODES, help=f"default: {' '.join(_USUAL_MODES)}")
    add("--loss", choices=["whole", "chunked"], default="whole", help="chunked: logits in tiles, as TRL and Liger do")
    add("--reference-model", action="store_true", help="add a frozen copy of the model, as in DPO and GRPO")
    add("--lora-rank", type=values.up_to(_MOST_LORA_RANK), metavar="R", help="train only LoRA adapters")
    add("--lora-targets", nargs="+", metavar="NAME", help="the modules that get one (default: all linear layers)")
    add("--attention", choices=["sdpa", "flash", "eager"], help="default: the config's, or transformers' choice")
    add("--images", type=values.up_to(_MOST_IMAGES), default=0, metavar="N", help="in each sample (default: none)")
    add("--trust-remote-code", action="store_true", help="run the model's own code, if it needs that")
    add("--runtime-memory", type=values.memory_size, metavar="SIZE", help="beside tensors (default: 1GB, plus NCCL's)")
    add("--plot", type=Path, metavar="FILE", help="draw a stacked chart into this new .png, .svg or .pdf")
    add("--json", action="store_true", help="print JSON; its top level is for the first --mode, the config's, or plus")
    parser.set_defaults(run=_run)


def _attention(args: argparse.Namespace, config: Any) -> str | None:
    """Returns the attention to plan for, or None to leave the choice to transformers."""
    attention, named = args.attention, str(config._attn_implementation or "")
    if not attention and ("flash" in named or "flex" in named):
        attention = "flash"
    elif not attention and named == "eager":
        attention = named
    if attention == "flash" and args.gpu and args.gpu.before_ampere:
        raise ValueError("FlashAttention does not run on this --gpu. Pass --attention sdpa.")
    return attention


def _job(args: argparse.Namespace, notes: list[str]) -> tuple[Any, Any]:
    """Returns the job to plan, and what its config says."""
    from ds_collage.memory import meta_models
    from ds_collage.memory.tracing.micro_batch import Recipe
    from ds_collage.memory.workload import Training
    from ds_collage.training import architectures, model_config

    config, _, adapter = model_config.find(args.model, args.trust_remote_code, may_be_adapter=True)
    lora = meta_models.lora_of(adapter, args.lora_rank, args.lora_targets)
    if any(getattr(part, "quantization_config", None) for part in (config, architectures.language_part(config))):
        notes.append("The model's quantization_config is ignored: this plan is for its weights in 16 bits.")
    if args.images and not hasattr(config, "vision_config"):
        raise ValueError(f"--images needs a model with a vision tower, and {config.model_type} has none.")
    if hasattr(config, "vision_config") and not args.images:
        notes.append("This plan is for text alone. --images adds the vision tower's activations.")
    configured = layout_flags.configured(args, config)
    recipe = Recipe(
        chunked_loss=args.loss == "chunked",
        triton=args.gpu is not None,
        reference_model=args.reference_model,
        before_ampere=args.gpu is not None and args.gpu.before_ampere,
        autocast=configured.fsdp is not None,
    )
    attention, fp16 = _attention(args, config), configured.settings.fp16
    training = Training(config, lora, attention, args.images, recipe, configured.fp32_modules, fp16)
    job = layout_flags.job(args, training, configured, notes)
    job = dataclasses.replace(job, runtime_bytes=args.runtime_memory, card=args.gpu or job.card)
    return job.changed(args.mode[0] if args.mode else None), configured


def _modes_to_show(args: argparse.Namespace, job: Any, refusals: dict[str, str], notes: list[str]) -> list[str]:
    """Returns the modes for the table. One that training would refuse is an error if chosen, and else left out."""
    for mode in args.mode or [job.mode]:
        if mode in refusals:
            raise ValueError(f"Training would refuse this job in mode {mode}. {refusals[mode]}")
    usual = [job.mode, *(_BESIDE_FP16 if job.settings.fp16 else _BESIDE_A_CONFIG)]
    usual = usual if args.config or job.fsdp else [*_USUAL_MODES]
    names = list(dict.fromkeys(args.mode or usual))
    if left_out := [mode for mode in names if mode in refusals]:
        notes.append(f"Training would refuse {', '.join(left_out)} with this config. {refusals[left_out[0]]}")
    return [mode for mode in names if mode not in refusals]


def _table(modes: dict[str, Any], rough: bool) -> str:
    from ds_collage.memory import charts

    def row(label: str, cell: Any) -> list[object]:
        return [label, *map(cell, modes.values())]

    suffix = " (rough)" if rough else ""
    rows: list[list[object]] = [["GiB on the fullest device", *modes]]
    for part in next(iter(modes.values()))["parts"]:
        rows.append(row(f"  {charts.LABELS[part]}", lambda m, part=part: _messages.gib(m["parts"][part])))
    rows += [
        row(f"peak{suffix}", lambda m: _messages.gib(m["peak_bytes"])),
        row("reached in", lambda m: m["moment"].removesuffix(" pass").split()[-1]),
        row(f"fits{suffix}", lambda m: "yes" if m["fits"] else "NO"),
        row("longest sequence", lambda m: m["max_seq_len"] or "none"),
        row("largest micro-batch", lambda m: m["max_micro_batch"] or "none"),
    ]
    if any(planned["host_bytes"] for planned in modes.values()):
        rows.append(row("GiB on the host, for each rank", lambda m: _messages.gib(m["host_bytes"])))
    return _messages.table(rows)


def _by_mode(job: Any, names: list[str], capacity: int) -> dict[str, Any]:
    from ds_collage.memory import plan

    modes = {}
    # The smallest first: the trace of its longest sequence serves the others.
    for mode in sorted(names, key=lambda name: job.changed(name).state_bytes):
        peak = plan.peak(own := job.changed(mode))
        limits = {f"max_{name}": plan.limit(own, capacity, name) for name in ("seq_len", "micro_batch")}
        modes[mode] = {"fits": peak.bytes <= capacity, "peak_bytes": peak.bytes, **dataclasses.asdict(peak), **limits}
    return {mode: modes[mode] for mode in names}


def _advice(job: Any, capacity: int, refusals: dict[str, str]) -> dict[str, Any]:
    from ds_collage.memory import advice

    start = f"{job.mode} does not fit."
    if not (found := advice.least_change(job, capacity, refusals)):
        text = (
            f"{start} Nor does it with more GPUs: it needs a shorter sequence, a smaller micro-batch or a larger GPU."
        )
        return {"text": text, "flags": None, "peak_bytes": None}
    host = f", and {_messages.gib(found.peak.host_bytes)} on the host for each rank" if found.peak.host_bytes else ""
    text = (
        f"{start} With {found.words} it does, in {_messages.gib(found.peak.bytes)} GiB{host}: {' '.join(found.flags)}"
    )
    return {"text": text, "flags": found.flags, "peak_bytes": found.peak.bytes}


def _title(name: str, job: Any, capacity: int) -> str:
    layout, workload = job.layout, job.workload
    adapters = f", and {workload.trainable / 1e6:.1f}M in LoRA" if workload.training.lora else ""
    sequence = f" × sequence {layout.sp}" if layout.sp > 1 else ""
    split = f"data {layout.data_parallel // layout.sp}{sequence} × tensor {layout.tp} × pipeline {layout.pp}, "
    split += f"ZeRO {layout.zero}"
    if job.fsdp:
        split = f"{'FSDP2' if layout.zero else 'DDP' if layout.gpus > 1 else 'one device'} without DeepSpeed"
    return (
        f"{name} ({workload.parameters / 1e9:.2f}B parameters{adapters}) on {layout.gpus} × "
        f"{_messages.gib(capacity)} GiB\n"
        f"{split}, micro-batch {layout.micro_batch} × {layout.seq_len} tokens, "
        f"accumulation {layout.accumulation}. Predicted, not measured."
    )


def _run(args: argparse.Namespace) -> None:
    from ds_collage.memory import advice, charts, plan

    if args.plot and args.plot.exists():
        raise ValueError(f"--plot {args.plot} exists. Choose a new file.")
    notes: list[str] = []
    job, configured = _job(args, notes)
    layout, workload, capacity = job.layout, job.workload, args.gpu_memory or job.card.bytes
    refusals = configured.refusals(layout.zero)
    modes = _by_mode(job, _modes_to_show(args, job, refusals, notes), capacity)
    stages = [stage for mode in modes for stage in job.changed(mode).stages]
    caveats = [*(caveat for stage in stages for caveat in stage.part.caveats), *configured.caveats]
    if job.settings.muon and STOCK_MODE in modes:
        caveats.append(f"{STOCK_MODE} leaves out the copies that DeepSpeed's Muon makes, which only add to its peak")
    if job.fsdp and layout.zero and args.reference_model:
        caveats.append("the plan leaves out the gathered weights of the reference model")
    caveats = [f"Rough: {caveat}." for caveat in dict.fromkeys(caveats)]
    notes += advice.on_the_job(job) + advice.on_the_peaks(job, list(modes), capacity)
    suggestion = None if modes[job.mode]["fits"] else _advice(job, capacity, refusals)
    title = _title(args.model, job, capacity)
    if args.plot:
        charts.stacked(modes, capacity, f"{title} Rough." if caveats else title, args.plot)
    if not args.json:
        endings = "\n".join([*notes, *caveats, *([suggestion["text"]] if suggestion else [])])
        print(*filter(None, [title, _table(modes, bool(caveats)), endings]), sep="\n\n")
        return
    report = {"mode": job.mode, **modes[job.mode], "model": args.model, "parameters": workload.parameters}
    report |= {"trainable_parameters": workload.trainable, "activation_bytes": plan.kept_for_backward(job)}
    report |= {"capacity_bytes": capacity, "rough": bool(caveats), "notes": notes + caveats, "advice": suggestion}
    report["backend"] = "deepspeed" if not job.fsdp else "fsdp2" if layout.zero else "ddp"
    print(values.as_json(report | {"layout": dataclasses.asdict(layout), "modes": modes}))
