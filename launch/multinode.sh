#!/usr/bin/env bash
# Runs a job on every node of a hostfile, with CollageAdamW registered.
#
#   multinode.sh HOSTFILE SCRIPT [ARGS...]                 from one machine, over ssh
#   multinode.sh --node-rank N HOSTFILE SCRIPT [ARGS...]   on each node yourself, without ssh
#
# SCRIPT may be `-m MODULE`. Every node needs this folder and the environment at the same paths.
# MASTER_ADDR (default: the first host) and MASTER_PORT (29500) say where the nodes meet.
# DEEPSPEED_TIMEOUT (10) is how many minutes a rank waits for a node that has gone silent.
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

export DEEPSPEED_TIMEOUT=${DEEPSPEED_TIMEOUT:-10}
launch=("$launcher" --hostfile "$hostfile" --no_ssh
    --master_addr "${MASTER_ADDR:-${hosts[0]}}" --master_port "${MASTER_PORT:-29500}")

if [[ -n $node_rank ]]; then
    exec "${launch[@]}" --node_rank "$node_rank" --module ds_collage.run "$@"
fi

# DeepSpeed's own ssh mode passes the folder and the arguments through a shell unquoted, so the fan-out is done here.
settings=("PATH=$PATH")
for name in $(compgen -e); do
    case $name in
    NCCL_* | GLOO_* | DS_* | DEEPSPEED_* | HF_* | TORCH_* | OMP_* | MALLOC_* | PYTHON* | CUDA_HOME | LD_LIBRARY_PATH)
        # A command line is visible to the node's other users.
        [[ $name == *TOKEN* ]] || settings+=("$name=${!name}")
        ;;
    esac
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
