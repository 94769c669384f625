#!/usr/bin/env bash
# Runs a job under Slurm, with CollageAdamW registered. Activate the environment, then:
#
#   sbatch --nodes 2 --gpus-per-node 8 launch/slurm.sh SCRIPT [ARGS...]
#
# SCRIPT may be `-m MODULE`. MASTER_PORT and DEEPSPEED_TIMEOUT are as in multinode.sh.
# Slurm passes your whole environment on; .deepspeed_env is not read.
#SBATCH --job-name ds-collage
#SBATCH --ntasks-per-node 1
#SBATCH --exclusive
# --exclusive grants a node's cores, but not its memory.
#SBATCH --mem=0
set -euo pipefail

: "${1:?usage: sbatch --nodes N --gpus-per-node G launch/slurm.sh SCRIPT [ARGS...]}"
: "${SLURM_JOB_NODELIST:?start this script with sbatch}"
# An exclusive job is given all of a node's GPUs, so what was asked for comes first. Its form is [type:]count,...
asked=${SLURM_GPUS_PER_NODE:-${SLURM_GPUS_ON_NODE:?pass --gpus-per-node to sbatch}}
slots=0
for part in ${asked//,/ }; do
    slots=$((slots + ${part##*:}))
done
mapfile -t hosts < <(scontrol show hostnames "$SLURM_JOB_NODELIST")

# In the working folder, which all nodes share.
hostfile=$PWD/.hostfile-$SLURM_JOB_ID
trap 'rm -f "$hostfile"' EXIT
for host in "${hosts[@]}"; do
    echo "$host slots=$slots"
done >"$hostfile"

export DEEPSPEED_TIMEOUT=${DEEPSPEED_TIMEOUT:-10}
# shellcheck disable=SC2016 # each node's own shell fills in its number
srun --kill-on-bad-exit=1 bash -c 'exec deepspeed --node_rank "$SLURM_NODEID" "$@"' ds-collage \
    --hostfile "$hostfile" --no_ssh --master_addr "${hosts[0]}" --master_port "${MASTER_PORT:-29500}" \
    --module ds_collage.run "$@"
