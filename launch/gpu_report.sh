#!/usr/bin/env bash
# Proves and measures ds-collage on this machine's GPU, and writes OUT/report.md and OUT/report.json.
#
#   gpu_report.sh OUT [--only PART...]    a second call goes on where the first stopped
#   gpu_report.sh --small OUT             every part at a tiny size, on the CPU
#
# It runs in the active environment, or that of PYTHON, and needs no network. --help lists the parts.
set -euo pipefail
# shellcheck source=launch/environment.sh
source "$(dirname "$0")/environment.sh"

python=${PYTHON:-python3}
has_modules "$python" ds_collage || python=$venv/bin/python
if ! has_modules "$python" ds_collage; then
    echo "gpu_report.sh: ds-collage is not installed here. Run: pip install -e \"${root}[test,bench]\"" >&2
    exit 2
fi
for word; do
    [[ $word != --small ]] || export CUDA_VISIBLE_DEVICES='' DS_ACCELERATOR=cpu
done
# PYTHONSAFEPATH keeps a checkout in the working directory from standing in for the installed package.
PYTHONSAFEPATH=1 exec "$python" -m ds_collage.experiments.gpu_report --tests "$root/tests" "$@"
