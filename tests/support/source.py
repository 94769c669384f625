"""The package's source, parsed."""

import ast

from support.processes import ROOT

PACKAGE = ROOT / "ds_collage"
_PATHS = {*PACKAGE.rglob("*.py"), *(PACKAGE / "op_builder").glob("*.py"), ROOT / "_ds_collage_autoload.py"}
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_bytes())
    for path in sorted(_PATHS)
}


def modules_in(*folders):
    return [module for module in TREES if f"{module}.".split(".")[1] in folders]
