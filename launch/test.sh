#!/usr/bin/env bash
# Installs what is needed, then runs ruff, mypy and the tests. Arguments go to pytest: -m "" adds the slow tests.
set -euo pipefail
# shellcheck source=launch/environment.sh
source "$(dirname "$0")/environment.sh"
prepare_environment "[test]"

cd "$root"
python -m compileall -q ds_collage  # once here, or with PYTHONDONTWRITEBYTECODE every rank would compile it
ruff check .
ruff format --check .
mypy
# One more worker than cores, since ranks spend much of their time waiting for each other.
pytest -n "$(($(nproc) < 8 ? $(nproc) + 1 : 8))" --dist loadfile --no-loadscope-reorder -m "not slow" "$@"
