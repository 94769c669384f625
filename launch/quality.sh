#!/usr/bin/env bash
# Small training runs in the compact modes. Each leaves a JSON report in OUT, and one that has a report is not run again.
# Usage: quality.sh WIKITEXT GLUE OUT [MODE...], with the folders of WikiText-2's train.txt and valid.txt and of GLUE.
# SEEDS and WORKS choose a part. A run takes minutes on one core, so all of it takes hours.
set -euo pipefail
[[ $# -ge 3 ]] || { sed -n '2,4s/^# //p' "$0" >&2 && exit 2; }
text=(--text "$1/train.txt" --valid "$1/valid.txt" --betas 0.9 0.999) glue=$2 out=$3
shift 3
[[ $# -gt 0 ]] || set -- compact9 compact8 compact7 compact6 fp32-master bnb-8bit
mkdir -p "$out"

# Each takes the report's path without .json, and then --mode and --seed.
pretrain() {
    ds-collage train "${text[@]}" --model gpt-3m --micro-batch 4 --steps 1800 --eval-sequences 512 --report "$1.json" "${@:2}"
}

fine_tune() {
    local short=(--seq-len 64 --micro-batch 2)
    ds-collage train "${text[@]}" "${short[@]}" --model distilbert/distilgpt2 --lr 1e-5 --steps 100 --eval-sequences 2 \
        --out "$1" --resume "${@:2}"
    ds-collage export "$1" "$1/fp32" --dtype float32 --overwrite
    # A step at a rate of zero changes nothing, so this evaluates the export in fp32.
    ds-collage train "${text[@]}" "${short[@]}" --model "$1/fp32" --mode fp32 --lr 0 --steps 1 --eval-sequences 128 \
        --report "$1.json"
    rm -r "$1"
}

classify() {
    ds-collage glue --model sentence-transformers/all-MiniLM-L6-v2 --data "$glue" --epochs 1 --max-examples 3200 \
        --seq-len 16 --lr 1e-4 --report "$1.json" "${@:2}"
}

for seed in ${SEEDS:-0 1 2}; do
    for work in ${WORKS:-pretrain-1e-3 pretrain-3e-3 fine-tune sst2}; do
        for mode; do
            run=("$out/$work-$mode-$seed" --mode "$mode" --seed "$seed")
            [[ ! -e ${run[0]}.json ]] || continue
            case $work in
            pretrain-*) pretrain "${run[@]}" --lr "${work#pretrain-}" ;;
            fine-tune) fine_tune "${run[@]}" ;;
            *) classify "${run[@]}" --task "$work" ;;
            esac
        done
    done
done
