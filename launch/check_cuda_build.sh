#!/usr/bin/env bash
# Builds, links and imports the CUDA op both ways: at install time, as in a Docker build, and on first use.
# Needs nvcc, but no GPU. It installs a CUDA build of torch, several GB, into .venv-cuda, or into DS_COLLAGE_VENV.
# Any arguments go to pytest, which then runs with that torch, the newest, and the kernels built here.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
venv=${DS_COLLAGE_VENV:-$root/.venv-cuda}
export CUDA_VISIBLE_DEVICES='' TORCH_CUDA_ARCH_LIST=${TORCH_CUDA_ARCH_LIST:-8.0}
if ! command -v nvcc >/dev/null && [[ ! -x ${CUDA_HOME:-/usr/local/cuda}/bin/nvcc ]]; then
    echo "Skipped the CUDA build: nvcc was not found." >&2
    exit
fi

"${PYTHON:-python3}" -m venv "$venv"
export PATH=$venv/bin:$PATH
pip install --quiet "${TORCH:-torch==2.14.1}"
pip install --quiet --upgrade "$(grep '^deepspeed==' "$root/constraints.txt")" setuptools xxhash charset-normalizer

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/source"
cp -a "$root"/{ds_collage,_ds_collage_autoload.py,ds_collage_autoload.*,op_builder,configs,pyproject.toml,setup.py,README.md} "$work/source"
cd "$work"
DS_BUILD_COLLAGE=1 pip install --quiet --no-build-isolation --no-deps --target site ./source

PYTHONPATH=site TORCH_EXTENSIONS_DIR=$work/cache python - <<'PYTHON'
import torch

from ds_collage.op_builder.cuda import CollageCUDABuilder

prebuilt, on_first_use = CollageCUDABuilder().load(), CollageCUDABuilder().jit_load()
assert prebuilt.__name__.startswith("ds_collage."), "The installed package has no CUDA op."
for op in prebuilt, on_first_use:
    try:
        op.sum_of_squares([torch.ones(3)])
    except RuntimeError as error:
        print(f"Built, linked and imported {op.__name__} with torch {torch.__version__}. Of a CPU tensor: {error}")
    else:
        raise SystemExit("The CUDA op accepted a CPU tensor.")
PYTHON

if [[ $# -gt 0 ]]; then
    grep -E '^(accelerate|bitsandbytes|expecttest|hypothesis|pytest|safetensors|torchao|transformers)==' "$root/constraints.txt" |
        xargs pip install --quiet
    cd "$root"
    # PYTHONSAFEPATH keeps the ranks from importing the checkout in place of the built package.
    PYTHONSAFEPATH=1 PYTHONPATH=$work/site TORCH_EXTENSIONS_DIR=$work/cache pytest -q "$@"
fi
