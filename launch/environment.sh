# shellcheck shell=bash
# Sourced by the other scripts: makes and activates a virtual environment with the pinned versions.
# DS_COLLAGE_VENV names another folder than .venv, and PYTHON another interpreter than python3.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${DS_COLLAGE_VENV:-$root/.venv}

# Both take the package's extras, such as "[test]", or "". This prints the file that marks a finished installation.
stamp_of() {
    echo "$venv/.installed$1-$(cat "$root/constraints.txt" "$root/pyproject.toml" | cksum | cut -d ' ' -f 1)"
}

# has_modules PYTHON MODULE...: whether they are installed. It imports none of them.
has_modules() {
    "$1" -c 'import importlib.util, sys
sys.path = [folder for folder in sys.path if folder]  # without the working directory
sys.exit(not all(map(importlib.util.find_spec, sys.argv[1:])))' "${@:2}" 2>/dev/null
}

# Takes the active environment if it has the modules, so that a machine without a package index needs no other.
use_active_environment() {
    [[ -z ${DS_COLLAGE_VENV:-} && ! -e $venv ]] && has_modules "${PYTHON:-python3}" "$@" || return 1
    PATH=$("${PYTHON:-python3}" -c 'import sysconfig; print(sysconfig.get_path("scripts"))'):$PATH
    echo "Using the active environment, which has ds-collage. To make a new one, set DS_COLLAGE_VENV." >&2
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
