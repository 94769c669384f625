#!/usr/bin/env bash
# Runs the tests of the engine and its checkpoints on DeepSpeed's development branch. Arguments go to pytest.
# DEEPSPEED names another source for pip, such as a checkout of your own.
set -euo pipefail
# shellcheck source=launch/environment.sh
source "$(dirname "$0")/environment.sh"
prepare_environment "[test]"

folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
pip install --quiet --no-deps --target "$folder" "${DEEPSPEED:-git+https://github.com/deepspeedai/DeepSpeed.git}"
cd "$root"
export PYTHONPATH=$folder TORCH_EXTENSIONS_DIR=$folder/ops
python -c 'import deepspeed; print("DeepSpeed", deepspeed.__version__, "from", deepspeed.__path__[0])'
pytest -q tests/compat tests/zero/test_{zero,accumulation,hugging_face}.py tests/checkpoint/test_resume.py "$@"
