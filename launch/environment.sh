# shellcheck shell=bash
# Sourced by the other scripts: makes and activates a virtual environment with the pinned versions.
# DS_COLLAGE_VENV names another folder than .venv, and PYTHON another interpreter than python3.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${DS_COLLAGE_VENV:-$root/.venv}

# Both take the package's extras, such as "[test]", or "". This prints the file that marks a finished installation.
stamp_of() {
    echo "$venv/.installed$1-$(cat "$root/constraints.txt" "$root/pyproject.toml" | cksum | cut -d ' ' -f 1)"
}

prepare_environment() {
    local stamp
    stamp=$(stamp_of "$1")
    if [[ ! -e $stamp ]]; then
        echo "Installing into $venv" >&2
        "${PYTHON:-python3}" -m venv "$venv"
        # First and alone, so that nothing else chooses which torch to fetch.
        "$venv/bin/python" -m pip install --quiet "$(grep '^torch==' "$root/constraints.txt")"
        "$venv/bin/python" -m pip install --quiet --constraint "$root/constraints.txt" --editable "$root$1"
        touch "$stamp"
    fi
    export PATH=$venv/bin:$PATH
}
