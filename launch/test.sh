#!/usr/bin/env bash
# Installs what is needed, then runs ruff, mypy and the tests. Arguments go to pytest: -m "" adds the slow tests.
set -euo pipefail
# shellcheck source=launch/environment.sh
source "$(dirname "$0")/environment.sh"
prepare_environment "[test]"

cd "$root"
ruff check .
ruff format --check .
mypy
pytest -m "not slow" "$@"
