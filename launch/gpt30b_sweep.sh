#!/usr/bin/env bash
# The paper's GPT-30B experiment: the longest sequence that fits, for each mode and micro-batch.
#
#   gpt30b_sweep.sh HOSTFILE OUT    on 2 nodes of 8 GPUs with 40 GB each; OUT must be on a shared file system
#   gpt30b_sweep.sh --small OUT     the same sweep on a small model, on four CPU ranks here
#
# It runs tensor 8 x pipeline 2 and then ZeRO-3, and ends with one table and one plot. Run it again to resume.
# Further arguments go to `ds-collage probe`. LAYOUTS ("3d zero3") and MICRO_BATCHES ("1 2") choose the parts.
set -euo pipefail

usage="usage: gpt30b_sweep.sh HOSTFILE|--small OUT [PROBE ARGS...]"
where=${1:?$usage}
out=${2:?$usage}
shift 2

quoted() { python -c 'import shlex, sys; print(shlex.quote(sys.argv[1]))' "$1"; }

if [[ $where == --small ]]; then
    export CUDA_VISIBLE_DEVICES='' DS_ACCELERATOR=cpu
    job=(--model gpt-46m --gpus 4 --gpu-memory 770MB --step 128)
    tp=2 accumulation=1
else
    job=(--model gpt-30b --gpus 16 --gpu-memory 40GB --step 256)
    job+=(--launcher "$(quoted "$(dirname "$0")/multinode.sh") $(quoted "$where")")
    tp=8 accumulation=2
fi

for name in ${LAYOUTS:-3d zero3}; do
    case $name in
    3d) layout=(--tp "$tp" --pp 2 --zero 1) ;;
    zero3) layout=(--zero 3 --accumulation "$accumulation") ;;
    *) echo "gpt30b_sweep.sh: unknown layout '$name'; choose 3d or zero3" >&2 && exit 2 ;;
    esac
    for micro_batch in ${MICRO_BATCHES:-1 2}; do
        echo "== $name, micro-batch $micro_batch"
        ds-collage probe "${job[@]}" "${layout[@]}" --micro-batch "$micro_batch" \
            --mode fp32-master bf16 light plus compact8 compact7 --out "$out/$name-micro-batch-$micro_batch" "$@"
    done
done
python -m ds_collage.experiments.paper_sweeps limits "$out"
