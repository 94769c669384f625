"""The training loop of `ds-collage train`."""

import math
import sys
import time
from dataclasses import dataclass, field
from typing import Any

import torch
from deepspeed.accelerator import get_accelerator
from tqdm import tqdm

from ds_collage.experiments import models, resuming, settings, text
from ds_collage.experiments.batches import Sequences
from ds_collage.experiments.job import Job
from ds_collage.experiments.settings import Options
from ds_collage.memory.live import live_tensor_bytes
from ds_collage.zero import files
from ds_collage.zero.patching import replaced

HELD_OUT_SHARE = 0.05
# The first step compiles and allocates, and the second has its memory counted. Neither is timed.
_UNTIMED_STEPS = 2


@dataclass
class Report:
    model: str
    mode: str
    zero: int
    device: str
    ranks: int
    parameters: int
    steps: int = 0
    skipped_steps: int = 0
    kernel: str | None = None
    losses: list[float] = field(default_factory=list)
    validation_loss: float = math.nan
    validation_perplexity: float = math.nan
    tokens_per_second: float | None = None
    bytes_per_parameter_per_rank: float | None = None


def _data(options: Options, model: models.Model) -> tuple[Sequences, Sequences, models.Tokenizer]:
    name = options.tokenizer or model.pretrained
    tokenizer = models.tokenizer(None if name == "bytes" else name)
    if tokenizer.size > model.config.vocab_size:
        raise ValueError(f"The tokenizer has {tokenizer.size} tokens, and the model only {model.config.vocab_size}.")
    tokens = text.tokens(options.text, tokenizer, options.encoding, options.text_key)
    if options.valid:
        held_out = text.tokens(options.valid, tokenizer, options.encoding, options.text_key)
    else:
        cut = max(0, len(tokens) - max(int(HELD_OUT_SHARE * len(tokens)), options.seq_len))
        tokens, held_out = tokens[:cut], tokens[cut:]
    training = Sequences(tokens, options.seq_len, f"The training part of {options.text}")
    return training, Sequences(held_out, options.seq_len, str(options.valid)), tokenizer


def _validation_loss(job: Job, sequences: Sequences, most: int) -> float:
    size = job.batch_size
    total = size * max(1, min(most, sequences.count) // size)
    losses = [job.loss(sequences.spread(first, size, total)) for first in range(0, total, size)]
    return sum(losses) / len(losses)


def _step_counting_memory(job: Job, batch: torch.Tensor, baseline: int) -> tuple[float, int]:
    """The loss, and the largest rank's live tensor bytes between backward and the update."""
    optimizer, counted = job.engine.optimizer, []
    update = optimizer.step

    def count_then_update(*args: Any, **kwargs: Any) -> Any:
        counted.append(live_tensor_bytes() - baseline)
        return update(*args, **kwargs)

    with replaced(optimizer, step=count_then_update):
        loss = job.step(batch)
    largest = torch.tensor(counted, device=job.engine.device)
    torch.distributed.all_reduce(largest, torch.distributed.ReduceOp.MAX)
    return loss, int(largest)


def train(options: Options) -> Report:
    """Call on every rank."""
    model = models.find(options.model)
    config = settings.ds_config(options, model.config)
    checkpoint = resuming.checkpoint_to_resume(options)
    if checkpoint and files.is_universal(checkpoint):
        config["checkpoint"] = {**config.get("checkpoint", {}), "load_universal": True}  # stock engines need telling
    training, validation, tokenizer = _data(options, model)
    report = Report(
        model=options.model,
        mode=str(config["optimizer"]["params"].get("mode", settings.STOCK_MODE)).lower(),
        zero=config["zero_optimization"]["stage"],
        device=get_accelerator().device_name(),
        ranks=torch.distributed.get_world_size(),
        parameters=model.parameter_count(),
    )
    baseline = live_tensor_bytes()
    job = Job(model, config, options)
    engine = job.engine
    data_order = {"--seed": options.seed, "--seq-len": options.seq_len, "a sequence count of": training.count}
    samples = resuming.load(engine, checkpoint, data_order) if checkpoint else 0
    if options.out:
        resuming.describe_model(options.out, model, tokenizer, leads=engine.global_rank == 0)

    first, seconds = engine.global_steps, []
    bar = tqdm(
        range(first + 1, options.steps + 1),
        desc=report.mode,
        initial=first,
        total=max(first, options.steps),
        disable=engine.global_rank != 0,
        mininterval=0.2 if sys.stderr.isatty() else 10,
    )
    for step in bar:
        started = time.perf_counter()
        torch.manual_seed(hash((options.seed, step, job.data_rank)))  # dropout repeats after a resume
        batch = training.shuffled(samples, job.batch_size, options.seed)
        samples += job.batch_size
        if step == min(first + _UNTIMED_STEPS, options.steps):
            loss, used = _step_counting_memory(job, batch, baseline)
            report.bytes_per_parameter_per_rank = used / report.parameters
        else:
            loss = job.step(batch)
        seconds.append(time.perf_counter() - started)
        report.losses.append(loss)
        bar.set_postfix(loss=f"{loss:.4f}", refresh=False)
        if options.out and (step == options.steps or (options.save_every and step % options.save_every == 0)):
            resuming.save(engine, options.out, data_order, samples)
        if options.eval_every and step % options.eval_every == 0 and step < options.steps:
            loss = _validation_loss(job, validation, options.eval_sequences)
            if not bar.disable:
                bar.write(f"step {step}: validation loss {loss:.4f}", file=sys.stderr)

    report.steps, report.skipped_steps = engine.global_steps, engine.skipped_steps
    report.kernel = getattr(engine.basic_optimizer, "kernel", None)
    report.validation_loss = _validation_loss(job, validation, options.eval_sequences)
    report.validation_perplexity = torch.tensor(report.validation_loss, dtype=torch.float64).exp().item()
    if timed := seconds[_UNTIMED_STEPS:]:
        report.tokens_per_second = job.batch_size * options.seq_len * len(timed) / sum(timed)
    return report
