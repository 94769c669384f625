#!/usr/bin/env bash
# Installs what is needed, then trains a small GPT on two ranks under ZeRO-3: with stock AdamW, and in two modes.
set -euo pipefail
# shellcheck source=launch/environment.sh
source "$(dirname "$0")/environment.sh"
prepare_environment ""

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
python -X utf8 -c 'from pydoc_data.topics import topics; print(*topics.values(), sep="\n")' >english.txt

if [[ $(python -c 'import torch; print(torch.cuda.device_count())') -lt 2 ]]; then
    export CUDA_VISIBLE_DEVICES='' DS_ACCELERATOR=cpu
fi
echo "The first run compiles the kernel, which takes half a minute." >&2
train() {
    DS_COLLAGE_CACHE=$work ds-collage train --text english.txt --ranks 2 --zero 3 --steps "${STEPS:-120}" --seq-len 64 \
        --micro-batch 4 --lr 2e-3 "$@" >&2
}
train --mode fp32-master --report stock.json
for mode in exact compact8; do
    echo "{\"bf16\": {\"enabled\": true}, \"collage\": {\"mode\": \"$mode\"}}" | tee ds_config.json >&2
    train --config ds_config.json --report "$mode.json"
done

python - <<'PYTHON'
import json

print(f"\n{'':34}validation loss  bytes per parameter: on each rank  on both")
for mode in ("stock", "exact", "compact8"):
    with open(f"{mode}.json") as file:
        report = json.load(file)
    name = "stock AdamW" if mode == "stock" else f'"collage": {json.dumps({"mode": report["mode"]})}'
    used = report["bytes_per_parameter_per_rank"]
    print(f"{name:34}{report['validation_loss']:15.4f}{used:35.2f}{2 * used:9.2f}")
PYTHON
