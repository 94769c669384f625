#!/usr/bin/env bash
# Builds, links and imports the CUDA op through its real builder. Needs nvcc, but no GPU.
# It installs a CUDA build of torch, several GB, into .venv-cuda; DS_COLLAGE_VENV names another folder.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
venv=${DS_COLLAGE_VENV:-$root/.venv-cuda}

"${PYTHON:-python3}" -m venv "$venv"
"$venv/bin/python" -m pip install --quiet "${TORCH:-torch==2.14.1}"
"$venv/bin/python" -m pip install --quiet "$(grep '^deepspeed==' "$root/constraints.txt")" --editable "$root"

TORCH_EXTENSIONS_DIR=$(mktemp -d)
trap 'rm -rf "$TORCH_EXTENSIONS_DIR"' EXIT
export TORCH_EXTENSIONS_DIR CUDA_HOME=${CUDA_HOME:-/usr/local/cuda}
export TORCH_CUDA_ARCH_LIST=${TORCH_CUDA_ARCH_LIST:-8.0;9.0;10.0}

"$venv/bin/python" - <<'PYTHON'
import torch

from ds_collage.op_builder.cuda import CollageCUDABuilder

op = CollageCUDABuilder().load()
try:
    op.sum_of_squares([torch.ones(3)])
except RuntimeError as error:
    print(f"Built, linked and imported {op.__name__} with torch {torch.__version__}.")
    print(f"Given a CPU tensor, it says: {error}")
else:
    raise SystemExit("The CUDA op accepted a CPU tensor.")
PYTHON
