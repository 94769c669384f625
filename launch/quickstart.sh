#!/usr/bin/env bash
# Installs what is needed, then trains a small GPT on two ranks under ZeRO-3: with stock AdamW, and with Collage.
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
for mode in fp32-master plus; do
    DS_COLLAGE_CACHE=$work ds-collage train --text english.txt --mode "$mode" --ranks 2 --zero 3 \
        --steps 120 --seq-len 64 --micro-batch 4 --lr 2e-3 --report "$mode.json" >&2
done

python - <<'PYTHON'
import json

print(f"\n{'':24}validation loss  bytes per parameter: on each rank  on both")
for mode, name in ("fp32-master", "stock AdamW"), ("plus", "CollageAdamW, plus"):
    with open(f"{mode}.json") as file:
        report = json.load(file)
    used = report["bytes_per_parameter_per_rank"]
    print(f"{name:24}{report['validation_loss']:15.4f}{used:35.2f}{2 * used:9.2f}")
PYTHON
