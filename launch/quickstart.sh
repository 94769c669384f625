#!/usr/bin/env bash
# Installs what is needed, then trains a small GPT under ZeRO-3: with stock AdamW, and in two modes.
# It uses up to two GPUs, or without any two CPU ranks.
set -euo pipefail
# shellcheck source=launch/environment.sh
source "$(dirname "$0")/environment.sh"
use_active_environment ds_collage || prepare_environment ""

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
python -X utf8 -c 'from pydoc_data.topics import topics; print(*topics.values(), sep="\n")' >english.txt

if [[ $(python -c 'import torch; print(torch.cuda.device_count())') -eq 1 ]]; then
    ranks=1
else
    ranks=2
fi
echo "The first runs compile the kernel, and on a GPU DeepSpeed's FusedAdam. Each takes up to a minute." >&2
train() {
    DS_COLLAGE_CACHE=$work ds-collage train --text english.txt --ranks "$ranks" --zero 3 --steps "${STEPS:-120}" \
        --seq-len 64 --micro-batch 4 --lr 2e-3 "$@" >&2
}
train --mode fp32-master --report stock.json
for mode in exact compact8; do
    echo "{\"bf16\": {\"enabled\": true}, \"collage\": {\"mode\": \"$mode\"}}" | tee ds_config.json >&2
    train --config ds_config.json --report "$mode.json"
done

python - <<'PYTHON'
import json

reports = {}
for mode in ("stock", "exact", "compact8"):
    with open(f"{mode}.json") as file:
        reports[mode] = json.load(file)
ranks = reports["stock"]["ranks"]
place = f"{ranks} {'CPU rank' if reports['stock']['device'] == 'cpu' else 'GPU'}{'s' * (ranks > 1)}"
print(f"\n{'On ' + place:34}validation loss  bytes per parameter: on each rank   in all")
for mode, report in reports.items():
    name = "stock AdamW" if mode == "stock" else f'"collage": {json.dumps({"mode": report["mode"]})}'
    used = report["bytes_per_parameter_per_rank"]
    print(f"{name:34}{report['validation_loss']:15.4f}{used:35.2f}{ranks * used:9.2f}")
PYTHON
