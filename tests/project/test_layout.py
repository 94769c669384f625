"""Imports point one way, and DeepSpeed's private names are listed in one place."""

import ast
import re
from pathlib import Path

import deepspeed

from ds_collage.compat import requirements
from support.processes import ROOT

LAYERS = ["op_builder", "storage", "optim", "config", "checkpoint", "zero", "training", "memory", "experiments", "cli"]
PACKAGE = ROOT / "ds_collage"
# Ours or another library's, which DeepSpeed happens to have too.
COINCIDENCES = {
    *("_asdict", "_bytes", "_capacity", "_entries", "_exit", "_merge", "_names", "_offsets", "_pending", "_replace"),
    *("_segments", "_sizes", "_version", "_base", "_buffers", "_config", "_getframe", "_module"),
    *("_attn_implementation", "_in_backward", "_layout", "_path"),
}


def _nodes(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            yield path, node


def _imports(layer):
    for path, node in _nodes(layer):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((path, f"{prefix}{alias.name}".split(".")) for alias in node.names)


def test_every_folder_is_a_layer_and_imports_only_those_before_it():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for position, layer in enumerate(LAYERS):
        for path, name in _imports(layer):
            assert name[:2] not in [["ds_collage", later] for later in LAYERS[position + 1 :]], f"{path}: {name}"


def test_the_optimizers_and_the_config_rules_know_no_engine():
    for layer in ("storage", "optim", "config"):
        assert not [path for path, name in _imports(layer) if name[0] == "deepspeed"]


def _private_names(layer):
    """Of attributes, methods, imports, keywords and strings that could name an attribute."""
    for _, node in _nodes(layer):
        names = [getattr(node, field, None) for field in ("attr", "arg", "value")]
        if isinstance(node, ast.ClassDef):
            names = [item.name for item in node.body if isinstance(item, ast.FunctionDef)]
        if isinstance(node, ast.ImportFrom):
            names = [alias.name for alias in node.names if node.module.startswith("deepspeed")]
        yield from (name for name in names if isinstance(name, str) and re.fullmatch(r"_\w*[^\W_]", name))


def test_deepspeeds_private_names_are_few_listed_and_used_only_in_zero():
    folders = (Path(deepspeed.__file__).parent / name for name in ("runtime", "checkpoint", "module_inject", "utils"))
    source = "\n".join(path.read_text() for folder in folders for path in folder.rglob("*.py"))
    theirs = set(re.findall(r"(?:def |\.)(_\w+)", source)) - COINCIDENCES
    listed = set(re.findall(r'[".](_\w*[^\W_])"', Path(requirements.__file__).read_text()))
    assert 0 < len(listed) <= 30
    for layer in LAYERS:
        used = set(_private_names(layer)) & theirs
        assert used - (listed if layer == "zero" else set()) == set(), layer
