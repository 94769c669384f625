"""Tells running out of memory from every other way for a job to end."""

import re
import signal

FITS, OUT_OF_MEMORY = "fits", "out of memory"

_REPORTS = re.compile(
    "|".join(
        [
            r"\b(CUDA|HIP|XPU) out of memory",
            r"(?i:\b(cuda|hip)\b.*\b(error|failure)\b.*out of memory)",  # the runtime, the driver, Triton and NCCL
            r"(?i:error.*\[cuda\].*out of memory)",
            r"\bcudaErrorMemoryAllocation\b|\bCUDA_ERROR_OUT_OF_MEMORY\b",
            r"\bCU(BLAS|DNN|SOLVER|SPARSE|FFT)\w*_ALLOC(ATION)?_FAILED\b",
            r"NCCL.*[Ff]ailed to CUDA (host )?c?alloc|^(\[rank\d+\]: )?Failed to CUDA (host )?c?alloc",
            r"^(\S+: |\[rank\d+\]:\s?)?[\w.]*MemoryError(:|$)",
            r"DefaultCPUAllocator: (can't allocate|not enough) memory|std::bad_alloc|Cannot allocate memory",
            r"(?i:oom[-_]kill)|task \d+: Out Of Memory|Out of memory: Kill",  # Slurm and the kernel
            # A rank that the host's killer ended, in the words of DeepSpeed, torchrun, subprocess, mpirun and a shell.
            r"exits with return code = -9\b|failed \(exitcode: -9\)|died with <Signals\.SIGKILL",
            r"exited on signal 9\b|: line \d+: +\d+ Killed\b",
        ]
    )
)
# Source code in a traceback, and what a job says of a failure that it has survived.
_NO_REPORT = re.compile(r"^(\[rank\d+\]:)?\s{4,}\S|(?i:\bwarning\b)|\w+Warning:|\[W\d* ?")
_ERROR = re.compile(r"\w(Error|Exception): |error: ")
_LONGEST_LINE = 2000


def _lines(log: str) -> list[str]:
    return [line[:_LONGEST_LINE] for line in log.splitlines()]


def reports_out_of_memory(log: str) -> bool:
    return any(_REPORTS.search(line) and not _NO_REPORT.search(line) for line in _lines(log))


def was_killed(status: int) -> bool:
    """Whether the exit status means SIGKILL, as from the OOM killer: directly, under a shell or under a launcher."""
    return status in (-signal.SIGKILL, 128 + signal.SIGKILL, 256 - signal.SIGKILL)


def cause(log: str) -> str:
    """Returns the log's first error, from which the other ranks' errors follow, or else its last line."""
    lines = [line.strip() for line in _lines(log) if line.strip() and not _NO_REPORT.search(line)]
    return next((line for line in lines if _ERROR.search(line)), "".join(lines[-1:]))[:300]
