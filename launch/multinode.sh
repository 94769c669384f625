#!/usr/bin/env bash
# Runs a job on every node of a hostfile, with CollageAdamW registered.
#
#   multinode.sh HOSTFILE SCRIPT [ARGS...]                 from one machine, over ssh
#   multinode.sh --node-rank N HOSTFILE SCRIPT [ARGS...]   on each node yourself, without ssh
#
# SCRIPT may be `-m MODULE`. Every node needs this folder and the environment at the same paths.
# MASTER_ADDR (default: the first host) and MASTER_PORT (29500) say where the nodes meet.
# DEEPSPEED_TIMEOUT (10) is how many minutes a rank waits for a node that has gone silent.
# The variables in .deepspeed_env, here or in your home folder, reach every node.
set -euo pipefail

fail() {
    echo "multinode.sh: $1" >&2
    exit 2
}

node_rank=
if [[ ${1-} == --node-rank && $# -ge 2 ]]; then
    node_rank=$2
    shift 2
fi
[[ $# -ge 2 ]] || fail "usage: multinode.sh [--node-rank N] HOSTFILE SCRIPT [ARGS...]"
hostfile=$1
shift
[[ -f $hostfile ]] || fail "there is no hostfile '$hostfile'"
mapfile -t hosts < <(awk '{ sub(/\r$/, "") } $1 !~ /^#/ && NF { print $1 }' "$hostfile")
[[ ${#hosts[@]} -gt 0 ]] || fail "'$hostfile' names no host"
launcher=$(command -v deepspeed) || fail "deepspeed is not on PATH: activate the environment first"

# DeepSpeed reads these files only in its own ssh mode.
declare -A listed
for file in "$HOME/${DS_ENV_FILE:-.deepspeed_env}" "${DS_ENV_FILE:-.deepspeed_env}"; do
    [[ -f $file ]] || continue
    while IFS= read -r line || [[ -n $line ]]; do
        [[ $line =~ ^[[:space:]]*(#|$) ]] && continue
        [[ $line =~ ^[[:space:]]*(export[[:space:]]+)?([A-Za-z_][A-Za-z0-9_]*)=(.*[^[:space:]])?[[:space:]]*$ ]] ||
            fail "'$file' has a line that is not NAME=VALUE"
        name=${BASH_REMATCH[2]} value=${BASH_REMATCH[3]}
        [[ $value == \"*\" || $value == \'*\' ]] && value=${value:1:-1}
        export "$name=$value"
        listed[$name]=1
    done <"$file"
done

export DEEPSPEED_TIMEOUT=${DEEPSPEED_TIMEOUT:-10}
launch=("$launcher" --hostfile "$hostfile" --no_ssh
    --master_addr "${MASTER_ADDR:-${hosts[0]}}" --master_port "${MASTER_PORT:-29500}")

if [[ -n $node_rank ]]; then
    exec "${launch[@]}" --node_rank "$node_rank" --module ds_collage.run "$@"
fi

# DeepSpeed's own ssh mode passes the folder and the arguments through a shell unquoted, so the fan-out is done here.
settings=()
for name in $(compgen -e); do
    case ${listed[$name]:+listed}$name in
    listed*) ;;
    *_VISIBLE_DEVICES) continue ;; # the launcher sets it on each node
    NCCL_* | RCCL_* | GLOO_* | FI_* | UCX_* | UCC_* | MV2_* | OFI_* | RDMAV_* | NVSHMEM_* | \
        CUDA_* | CUBLAS* | CUDNN_* | NVIDIA_* | NVCC_* | NVTE_* | HIP_* | HSA_* | ROCM_* | TRITON_* | \
        DS_* | DEEPSPEED_* | TORCH* | PYTORCH_* | HF_* | TRANSFORMERS_* | TOKENIZERS_* | ACCELERATE_* | \
        WANDB_* | MLFLOW* | OMP_* | MKL_* | KMP_* | OPENBLAS_* | MALLOC_* | PYTHON* | \
        PATH | LD_* | LIBRARY_PATH | CPATH | CC | CXX | CFLAGS | CXXFLAGS | LDFLAGS | MAX_JOBS | XDG_CACHE_HOME)
        # A command line is visible to the node's other users.
        if [[ _${name}_ =~ _(TOKEN|KEY|SECRET|PASSWORD)_ ]]; then
            echo "multinode.sh: $name looks secret and is not passed on; list it in .deepspeed_env to pass it." >&2
            continue
        fi
        ;;
    *) continue ;;
    esac
    settings+=("$name=${!name}")
done

# With a terminal on the far side, ending ssh ends the node's processes too.
trap 'jobs -p | xargs -r kill 2>/dev/null || true' EXIT
for rank in "${!hosts[@]}"; do
    remote=$(printf '%q ' env "${settings[@]}" "${launch[@]}" --node_rank "$rank" --module ds_collage.run "$@")
    ssh -tt -o BatchMode=yes -- "${hosts[rank]}" "cd $(printf '%q' "$PWD") && exec $remote" </dev/null &
done
for _ in "${hosts[@]}"; do
    wait -n
done
