#!/usr/bin/env bash
# The paper's Tables 3 and 4 for BERT: pretrains in two phases in each mode, exports each model, and scores it on GLUE.
#
#   pretrain_and_glue.sh TEXT GLUE OUT            BERT-base with the paper's settings, on this node's GPUs
#   pretrain_and_glue.sh --small TEXT GLUE OUT    a tiny BERT, on a CPU
#
# GLUE is a folder of TSV folders, or a name for `datasets`. Run it again to resume. Further arguments go to
# `ds-collage glue`. MODES chooses the modes, and STEPS the length of each phase.
set -euo pipefail
recipes=$(cd "$(dirname "$0")/.." && pwd)/configs/recipes
model=(--model bert-110m) tokenizer=(--tokenizer google-bert/bert-base-uncased) lengths=(128 512) steps=${STEPS:-28125}
if [[ ${1:-} == --small ]]; then
    recipes+=/small model=(--model bert-tiny) tokenizer=(--tokenizer bytes) lengths=(32 128) steps=${STEPS:-1500}
    shift
fi
[[ $# -ge 3 ]] || { sed -n '2,8s/^# \?//p' "$0" >&2 && exit 2; }
text=$1 glue=$2 out=$3
shift 3
read -ra modes <<<"${MODES:-bf16 light plus exact fp32-master}"

pretrain=(ds-collage compare --text "$text" "${model[@]}" "${tokenizer[@]}" --steps "$steps" --mode "${modes[@]}")
"${pretrain[@]}" --config "$recipes/bert-phase1.json" --seq-len "${lengths[0]}" --out "$out/phase1"
"${pretrain[@]}" --config "$recipes/bert-phase2.json" --seq-len "${lengths[1]}" --out "$out/phase2" \
    --init-from "$out/phase1"

mkdir -p "$out/glue"
reports=()
for mode in "${modes[@]/:/-}"; do
    reports+=("$out/glue/$mode.json")
    [[ ! -e ${reports[-1]} ]] || continue
    ds-collage export "$out/phase2/runs/$mode-seed0/checkpoint" "$out/models/$mode" --overwrite
    # As in the paper, only the pretraining differs: every model is fine-tuned with fp32 master weights.
    rm -f "${reports[-1]}.partial"
    ds-collage glue --model "$out/models/$mode" "${tokenizer[@]}" --data "$glue" --mode fp32-master \
        --report "${reports[-1]}.partial" "$@" >&2
    mv "${reports[-1]}.partial" "${reports[-1]}"
done
python -m ds_collage.experiments.glue.table "${reports[@]}" | tee "$out/glue/results.txt"
