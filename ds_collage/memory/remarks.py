"""What a reader of a plan should know beside its figures."""

from ds_collage import _tables
from ds_collage.memory import plan
from ds_collage.memory.plan import Job
from ds_collage.training.options import STOCK_MODE

_LARGE_LOGITS, _SMALL_SAVING = 0.25, 0.05  # as shares of the peak
_MOST_PER_COMMUNICATOR = 1.6e9


def _gib(size: float) -> str:
    return f"{_tables.gib(size)} GiB"


def on_the_job(job: Job) -> list[str]:
    """The assumptions that the plan makes about this job."""
    training, settings, part = job.workload.training, job.settings, job.workload.stages(job.layout)[0].part
    remarks = []
    if job.card.before_ampere and not settings.fp16:
        remarks.append("This GPU has no bf16. Enable fp16 in the config, which works with the modes plus and light.")
    if settings.stock_master_bytes == 2 and job.layout.zero:
        moments = " and moments" if settings.stock_moment_bytes == 2 else ""
        remarks.append(
            f"{STOCK_MODE} stands for stock DeepSpeed with this config, which has 16-bit master weights{moments}. "
            "Small updates are lost that way, and ds-collage keeps them."
        )
    if training.recipe.reference_model:
        remarks.append("For DPO, --micro-batch counts the chosen and the rejected sequences: twice the pairs.")
    if training.recipe.reference_model and training.lora:
        remarks.append("With LoRA, TRL needs no reference model: it turns the adapters off. Then leave the flag out.")
    if training.recipe.chunked_loss and not training.recipe.triton:
        remarks.append("The chunked loss is planned without Triton, as on a CPU. Name a --gpu to plan its kernels.")
    if part.has_scan:
        remarks.append("This plan is for the scan in plain PyTorch. A fused kernel, such as mamba_ssm's, needs less.")
    if longest := part.growth.longest_traced:
        remarks.append(f"The model loops over its tokens, so its activations are extrapolated from {longest} of them.")
    return remarks


def on_the_peaks(job: Job, modes: list[str], capacity: int) -> list[str]:
    """What would save more than a mode does, and how sure it is that the job fits."""
    peaks, remarks = {mode: plan.peak(job.changed(mode)) for mode in modes}, []
    logits, peak = max(((peak.parts["logits"], peak.bytes) for peak in peaks.values()), key=lambda two: two[0] / two[1])
    if logits > _LARGE_LOGITS * peak and not job.workload.training.recipe.chunked_loss:
        remarks.append(
            f"Whole logits take {_gib(logits)} of a peak of {_gib(peak)}. TRL and Liger make them in tiles: to plan "
            "for that, pass --loss chunked."
        )
    if ours := [peak for mode, peak in peaks.items() if mode != STOCK_MODE]:
        stock, best = plan.peak(job.changed(STOCK_MODE)), min(ours, key=lambda peak: peak.bytes)
        if stock.bytes - best.bytes < _SMALL_SAVING * stock.bytes:
            saved = _gib(max(0, stock.bytes - best.bytes))
            remarks.append(f"ds-collage saves next to nothing on the device here: {saved}. {_why_so_little(job)}")
    most = plan.RUNTIME_BYTES + job.layout.communicators * _MOST_PER_COMMUNICATOR
    tight = [mode for mode, peak in peaks.items() if 0 <= capacity - peak.bytes < most - job.runtime]
    if tight and job.runtime_bytes is None:
        remarks.append(
            f"A tight fit for {' and '.join(tight)}: NCCL may take up to {_gib(most - job.runtime)} more than is "
            "assumed. `ds-collage probe` measures it."
        )
    return remarks


def _why_so_little(job: Job) -> str:
    if job.workload.training.lora:
        return "It shrinks the optimizer's state, and with LoRA only the adapters have any."
    if job.layout.offload:
        return "It shrinks the optimizer's state, which is offloaded, so the saving is on the host."
    return "It shrinks the optimizer's state, which is a small part of this peak, or small already."
