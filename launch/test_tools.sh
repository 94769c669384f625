#!/usr/bin/env bash
# Runs training tools unedited, each in an environment of its own with its own pins, and the last commit beside it.
# usage: test_tools.sh [trl] [llamafactory] [swift] [-- PYTEST_ARGUMENTS]    (default: all three)
set -euo pipefail
# shellcheck source=launch/environment.sh
source "$(dirname "$0")/environment.sh"
prepare_environment "[test]"

declare -A requirements=(
    [trl]="trl[deepspeed]==1.20.* lightning-fabric==2.6.*"
    [llamafactory]="llamafactory==0.9.5 deepspeed==0.18.4"
    [swift]="ms-swift==4.6.*"
)
tools=()
while [[ $# -gt 0 && $1 != -- ]]; do
    [[ -n ${requirements[$1]:-} ]] || { echo "Unknown tool '$1'. Choose from: ${!requirements[*]}" >&2 && exit 2; }
    tools+=("$1")
    shift
done
[[ ${#tools[@]} -gt 0 ]] || tools=(trl llamafactory swift)

folder=${DS_COLLAGE_TOOLS:-$venv/tools}
cache=${TORCH_EXTENSIONS_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/torch_extensions}
torch=$(grep '^torch==' "$root/constraints.txt")
ours="git+file://$root@$(git -C "$root" rev-parse HEAD)"
# Builds the CPU kernel here first, so that each tool with the same torch version can use a copy of it.
python -c 'from ds_collage.optim import kernels; kernels.available("cpu")'
for tool in "${tools[@]}"; do
    install=("$folder/$tool/bin/python" -m pip install --quiet)
    if [[ ! -e $folder/$tool/.installed ]]; then
        read -ra wanted <<<"${requirements[$tool]}"
        python -m venv "$folder/$tool"
        "${install[@]}" "$torch"
        "${install[@]}" "$ours" "${wanted[@]}"
        touch "$folder/$tool/.installed"
    else
        "${install[@]}" --force-reinstall --no-deps "$ours"
    fi
    mkdir -p "$folder/$tool/ops"
    for library in "$cache"/collage_cpu_*/*.so; do
        [[ ! -e $library ]] || cp -ru "${library%/*}" "$folder/$tool/ops"
    done
    # Compiled here, since on a busy machine that would use up the first job's time-out.
    PATH=$folder/$tool/bin:$PATH TORCH_EXTENSIONS_DIR=$folder/$tool/ops python -I -c '
from deepspeed.comm.torch import build_shm_op
from ds_collage.optim import kernels
build_shm_op()
kernels.available("cpu")'
done

cd "$root"
DS_COLLAGE_TOOLS=$folder DS_COLLAGE_TOOL_NAMES="${tools[*]}" pytest -q tests/tools "${@:2}"
