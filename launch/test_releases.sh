#!/usr/bin/env bash
# Runs the tests that depend on its version on every DeepSpeed release that we support, passing checkpoints between
# them. The oldest also gets the oldest Python, torch and transformers, from conda-forge. Arguments go to pytest.
set -euo pipefail
# shellcheck source=launch/environment.sh
source "$(dirname "$0")/environment.sh"
prepare_environment "[test]"
cd "$root"

DS_COLLAGE_EXCHANGE=$(mktemp -d)
trap 'rm -rf "$DS_COLLAGE_EXCHANGE"' EXIT
# Some releases compile their MoE layer's gate, which takes longer than all its tests.
export DS_COLLAGE_EXCHANGE TORCH_COMPILE_DISABLE=1
cache=${TORCH_EXTENSIONS_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/torch_extensions}
tests=(tests/compat tests/zero/test_accumulation.py)
pinned=$(sed -n 's/^deepspeed==//p' constraints.txt)
read -ra releases < <(sed -n '/^TESTED_VERSIONS/s/[^0-9. ]//gp' ds_collage/compat/requirements.py)

# Prints the folder that holds the release.
install_release() {
    local folder=$venv/deepspeed-$1
    [[ -d $folder/deepspeed ]] || pip install --quiet --no-deps --target "$folder" "deepspeed==$1" >&2
    echo "$folder"
}

# Releases overwrite each other's compiled ops, so each has its own cache. Our kernel is the same for all.
# These releases cover the accumulation tests' settings pairwise. The oldest and the pinned one run every combination.
test_release() {
    local folder
    folder=$(install_release "$1")
    echo "DeepSpeed $1"
    mkdir -p "$folder/ops"
    cp -ru "$cache"/collage_cpu_* "$folder/ops"
    PYTHONPATH=$folder TORCH_EXTENSIONS_DIR=$folder/ops pytest -q -k "not (accumulation and slow)" "${tests[@]}" "${@:2}"
}

test_oldest_of_everything() {
    local oldest=$venv/oldest
    [[ -x $oldest/bin/pip ]] || micromamba create -q -y -p "$oldest" -c conda-forge python=3.10 "pytorch=2.6=cpu_generic*" pip
    "$oldest/bin/python" -m pip install --quiet --editable . "deepspeed==$1" "transformers==4.55.0" pytest hypothesis
    echo "DeepSpeed $1, with Python 3.10, torch 2.6 and transformers 4.55"
    PATH=$oldest/bin:$PATH TORCH_EXTENSIONS_DIR=$oldest/ops pytest -q "${tests[@]}" "${@:2}"
}

echo "DeepSpeed $pinned saves"
DS_COLLAGE_TOO_OLD=$(install_release 0.16.9) pytest -q "${tests[@]}" -k "resumes or too_old" "$@"
for release in "${releases[@]}"; do
    if [[ $release == "${releases[0]}" ]] && command -v micromamba >/dev/null; then
        test_oldest_of_everything "$release" "$@"
    elif [[ $release != "$pinned" ]]; then
        test_release "$release" "$@"
    fi
done
echo "DeepSpeed $pinned loads what the others saved"
pytest -q "${tests[@]}" -k resumes "$@"
