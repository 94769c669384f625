#!/usr/bin/env bash
# The paper's Figure 4: each mode's peak memory for models of growing size, measured beside the plan.
#
#   model_size_sweep.sh OUT            on this node's 8 GPUs, with tensor parallelism and 2,048 tokens
#   model_size_sweep.sh --small OUT    the same sweep on small models, on two CPU ranks
#
# Run it again to resume. Further arguments go to `ds-collage probe`. MODELS chooses other presets.
set -euo pipefail

if [[ ${1:-} == --small ]]; then
    shift
    export CUDA_VISIBLE_DEVICES='' DS_ACCELERATOR=cpu
    models=${MODELS:-gpt-3m gpt-46m gpt-125m} on_one_rank=gpt-3m tp=2
    job=(--min 128 --max 128 --gpu-memory 3GB)
else
    models=${MODELS:-gpt-125m gpt-1.3b gpt-2.7b gpt-6.7b openllama-7b} on_one_rank=gpt-125m tp=8
    job=(--min 2048 --max 2048)
fi
out=${1:?usage: model_size_sweep.sh [--small] OUT [PROBE ARGS...]}
shift

for model in $models; do
    ranks=$tp
    [[ $model != "$on_one_rank" ]] || ranks=1
    echo "== $model"
    ds-collage probe --model "$model" "${job[@]}" --gpus "$ranks" --tp "$ranks" --zero 1 \
        --mode fp32-master bf16 light plus compact8 compact7 --out "$out/$model" "$@"
done
python -m ds_collage.experiments.paper_sweeps sizes "$out"
