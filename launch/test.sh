#!/usr/bin/env bash
# Installs what is needed, then runs ruff, mypy and the tests. Arguments go to pytest: -m "" adds the slow tests.
set -euo pipefail
# shellcheck source=launch/environment.sh
source "$(dirname "$0")/environment.sh"
# The tests are of this checkout, so the active environment will do only if it has that: pip install -e
installed=$("${PYTHON:-python3}" -I -c 'import importlib.util as u; print(u.find_spec("ds_collage").origin)' 2>/dev/null || true)
if [[ ! $installed -ef $root/ds_collage/__init__.py ]] || ! use_active_environment pytest xdist hypothesis; then
    prepare_environment "[test]"
fi

cd "$root"
python -m compileall -q ds_collage  # once here, or with PYTHONDONTWRITEBYTECODE every rank would compile it
if has_modules python ruff mypy; then
    python -m ruff check .
    python -m ruff format --check .
    python -m mypy
else
    echo "Leaving out ruff and mypy, which this environment lacks." >&2
fi
# One more worker than cores, since ranks spend much of their time waiting for each other.
python -m pytest -n "$(($(nproc) < 8 ? $(nproc) + 1 : 8))" --dist loadfile --no-loadscope-reorder -m "not slow" "$@"
