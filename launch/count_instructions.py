#!/usr/bin/env python3
"""Counts the instructions that a CUDA thread runs on the fast path, from the SASS. Needs nvcc and nvdisasm.

The fast path is the shortest way through a kernel that calls nothing and makes a 128-bit store. Every instruction
on it counts, predicated or not. The search for a thread's tensor is skipped, as it is with one tensor in a launch.
"""

import argparse
import re
import shutil
import subprocess
import tempfile
from collections import deque
from pathlib import Path

from ds_collage.op_builder.cache import CSRC
from ds_collage.op_builder.cuda import EXACT_NVCC_ARGS

ELEMENTS_PER_THREAD = 8
# A mode's formats of weight, first moment, second moment and gradient, and the bytes that it reads and writes.
MODES = {
    "light": ("Pair Bf16 Bf16 Bf16 Bf16", 18),
    "plus": ("Pair Bf16 Bf16 Pair Bf16 Bf16", 22),
    "plus, fp16": ("Pair Fp16 Bf16 Pair Bf16 Fp16", 22),
    "exact": ("Bf16Remainder Bf16 Pair Bf16 Bf16", 22),
    "compact9": ("Bf16Remainder 1 2 Bf16", 16),
    "compact8": ("Bf16Byte 1 2 Bf16", 14),
    "compact7": ("Bf16Byte 1 1 Bf16", 12),
    "compact6": ("Bf16Dithered 1 1 Bf16", 10),
}


def output_of(*command: object) -> str:
    return subprocess.run([*map(str, command)], check=True, stdout=subprocess.PIPE, text=True).stdout


def tool(name: str) -> str:
    found = shutil.which(name) or shutil.which(name, path="/usr/local/cuda/bin")
    if not found:
        raise SystemExit(f"{name} is not on the PATH. conda-forge has it as cuda-{name}.")
    return found


def kernels_by_formats(cubin: Path) -> dict[str, str]:
    """The listing of each update kernel that gathers no metrics."""
    sections = re.split(r"^\s*\.section\s+\.text\.(\w+),.*$", output_of(tool("nvdisasm"), "-c", cubin), flags=re.M)
    names = output_of(tool("c++filt"), *sections[1::2]).splitlines()
    return {
        " ".join(re.findall(r"\b(?:Pair|Bf16\w*|Fp16|Fp32|Absent)\b|(?<=, )[12](?=>)", name)): listing
        for name, listing in zip(names, sections[2::2], strict=True)
        if "Update<" in name and "NoSums" in name
    }


def fast_path(listing: str) -> int:
    instructions, labels = [], {}
    for label, instruction in re.findall(r"^(\.L_x_\d+):|/\*[0-9a-f]{4,}\*/\s+(.*?)\s*;", listing, flags=re.M):
        if label:
            labels[label] = len(instructions)
        else:
            instructions.append(instruction)
    waiting, seen = deque([(0, False, 1)]), set()
    while waiting:
        index, stored, length = waiting.popleft()
        if (index, stored) in seen:
            continue
        seen.add((index, stored))
        instruction = instructions[index]
        stored = stored or bool(re.search(r"\bSTG\S*\.128", instruction))
        if "EXIT" in instruction and stored:
            return length
        if target := re.search(r"\bBRA\b.*?(\.L_x_\d+)", instruction):
            waiting.append((labels[target[1]], stored, length + 1))
        if not re.match(r"EXIT$|CALL|RET|BRA `", instruction):
            waiting.append((index + 1, stored, length + 1))
    raise SystemExit("A kernel has no way to a 128-bit store.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("architectures", nargs="*", default=["sm_80", "sm_90", "sm_100"])
    for architecture in parser.parse_args().architectures:
        with tempfile.TemporaryDirectory() as folder:
            cubin = Path(folder, "kernels.cubin")
            flags = ["-O3", *EXACT_NVCC_ARGS, f"-arch={architecture}", "-cubin"]
            output_of(tool("nvcc"), *flags, CSRC / "cuda_kernels.cu", "-o", cubin)
            kernels = kernels_by_formats(cubin)
        for mode, (formats, moved) in MODES.items():
            each = fast_path(kernels[formats]) / ELEMENTS_PER_THREAD
            print(f"{architecture} {mode:<11} {each:6.1f} per element, {each / moved:5.2f} per byte moved")


if __name__ == "__main__":
    main()
