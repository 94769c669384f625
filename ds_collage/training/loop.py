"""The training loop of `ds-collage train` and `compare`."""

import functools
import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from deepspeed.accelerator import get_accelerator
from tqdm import tqdm

from ds_collage.checkpoint import files
from ds_collage.compat import versions
from ds_collage.training import cpu_products, models, resuming, settings
from ds_collage.training.corpus import Corpus
from ds_collage.training.job import Job
from ds_collage.training.memory_use import live_tensor_bytes
from ds_collage.training.options import Options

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
    peak_gpu_bytes: int | None = None
    # Each step's loss and gradient norm, and any metrics and validation loss. Unlike `losses`, it goes back
    # beyond a resume.
    history: list[dict[str, float]] = field(default_factory=list)


def progress_bar(first: int, last: int, title: str) -> tqdm:
    return tqdm(
        range(first + 1, last + 1),
        desc=title,
        initial=first,
        total=max(first, last),
        disable=torch.distributed.get_rank() != 0,
        mininterval=0.2 if sys.stderr.isatty() else 10,
    )


def _counting_memory(job: Job, step: Callable[[], Any], baseline: int) -> tuple[Any, int]:
    """Runs the step. Returns its result, and the fullest rank's live tensor bytes between backward and update."""
    counted: list[int] = []
    with versions.before_each_step(job.engine.optimizer, lambda: counted.append(live_tensor_bytes() - baseline)):
        result = step()
    largest = torch.tensor(counted, device=job.engine.device)
    torch.distributed.all_reduce(largest, torch.distributed.ReduceOp.MAX)
    return result, int(largest)


def _validation_loss(job: Job, corpus: Corpus, options: Options) -> float:
    losses = [job.loss(batch) for batch in corpus.validation_batches(job.batch_size, options.eval_sequences)]
    return sum(losses) / len(losses)


def _run_steps(
    job: Job, corpus: Corpus, options: Options, run: resuming.Progress, report: Report, baseline: int
) -> None:
    first, seconds = job.engine.global_steps, []
    # Stock AdamW has no state until a step has been applied, which in fp16 may take a while.
    applied = 0
    bar = progress_bar(first, options.steps, report.mode)
    for step in bar:
        started = time.perf_counter()
        take_step = functools.partial(job.step, corpus.training_batch(run.samples, job.batch_size))
        if report.bytes_per_parameter_per_rank is None and (applied == _UNTIMED_STEPS - 1 or step == options.steps):
            record, used = _counting_memory(job, take_step, baseline)
            report.bytes_per_parameter_per_rank = used / report.parameters
        else:
            record = take_step()
        # Metrics cost stock AdamW much more than us, so they are left out of the speed unless every step has them.
        if applied >= _UNTIMED_STEPS and ("edq" not in record or options.metrics_every == 1):
            seconds.append(time.perf_counter() - started)
        applied += job.engine.was_step_applied()
        run.samples += job.batch_size
        run.history.append(record)
        report.losses.append(record["loss"])
        bar.set_postfix(loss=f"{record['loss']:.4f}", refresh=False)
        if options.eval_every and step % options.eval_every == 0 and step < options.steps:
            record["validation_loss"] = _validation_loss(job, corpus, options)
            if not bar.disable:
                bar.write(f"step {step}: validation loss {record['validation_loss']:.4f}", file=sys.stderr)
        if options.out and (step == options.steps or (options.save_every and step % options.save_every == 0)):
            run.save(job.engine)
    if seconds:
        report.tokens_per_second = job.batch_size * options.seq_len * len(seconds) / sum(seconds)


def train(options: Options) -> Report:
    """Trains, and returns the report. Call it on every rank."""
    model = models.find(options.model)
    config = settings.ds_config(options, model.config)
    checkpoint = resuming.checkpoint_to_resume(options)
    start = resuming.checkpoint_to_start_from(options) if not checkpoint else None
    if (source := checkpoint or start) and files.is_universal(source):
        config["checkpoint"] = {**config.get("checkpoint", {}), "load_universal": True}  # stock engines need this key
    corpus = Corpus(options, model)
    report = Report(
        model=options.model,
        mode=options.mode or str(config["optimizer"]["params"]["mode"]).lower(),
        zero=config["zero_optimization"]["stage"],
        device=get_accelerator().device_name(),
        ranks=torch.distributed.get_world_size(),
        parameters=model.parameter_count(),
    )
    baseline = live_tensor_bytes()
    if torch.cuda.is_available():
        torch.cuda.reset_peak_memory_stats()
    with cpu_products.widened(settings.dtype_of(config)), Job(model, config, options) as job:
        engine, run = job.engine, resuming.Progress(options, corpus.count)
        if checkpoint:
            run.resume(engine, checkpoint)
        elif start:
            resuming.start_from(engine, start)
        if options.out:
            resuming.describe_model(options.out, model, corpus.tokenizer, is_first_rank=engine.global_rank == 0)
        _run_steps(job, corpus, options, run, report, baseline)
        report.steps, report.skipped_steps = engine.global_steps, engine.skipped_steps
        report.kernel = getattr(engine.basic_optimizer, "kernel", None)
        report.validation_loss = _validation_loss(job, corpus, options)
    report.validation_perplexity = torch.tensor(report.validation_loss, dtype=torch.float64).exp().item()
    report.peak_gpu_bytes = torch.cuda.max_memory_allocated() if torch.cuda.is_available() else None
    report.history = run.history
    if run.history:
        run.history[-1]["validation_loss"] = report.validation_loss
    return report
