"""Imports point one way, and each name and mechanism exists once."""

import ast
import collections
import graphlib
import re

from support import source

LAYERS = ["op_builder", "storage", "optim", "config", "compat", "checkpoint", "state", "zero", "accelerate", "entry"]
LAYERS += ["training", "memory", "experiments", "cli"]


def _references(module):
    """The modules of the package that one imports: at the top, for types, inside functions, or by a string."""
    names = set()
    for node in ast.walk(source.TREES[module]):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            package = ".".join(filter(None, [module.rpartition(".")[0] if node.level else "", node.module]))
            names |= {f"{package}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            names |= set(re.findall(r"\bds_collage(?:\.[a-z]\w*)+", node.value))
    for name in names:
        while name and name not in source.TREES:
            name = name.rpartition(".")[0]
        if name and name != module:
            yield name


def test_no_files_import_each_other_in_a_circle():
    graph = {module: set(_references(module)) for module in source.TREES}
    assert "ds_collage.zero.setup.build" in graph["ds_collage.entry.patches"]  # inside a function
    assert "ds_collage.memory.trial" in graph["ds_collage.memory.probe"]  # in a string
    graphlib.TopologicalSorter(graph).prepare()


def test_every_folder_is_a_layer_and_imports_only_those_before_it():
    assert {path.parent.name for path in source.PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for position, layer in enumerate(LAYERS):
        later = tuple(f"ds_collage.{name}." for name in LAYERS[position + 1 :])
        for module in source.modules_in(layer):
            assert not [name for name in _references(module) if f"{name}.".startswith(later)], module


def test_the_optimizers_and_the_config_rules_import_no_deepspeed():
    for module in source.modules_in("storage", "optim", "config"):
        assert not re.search(r"^\s*(from|import) deepspeed", ast.unparse(source.TREES[module]), re.MULTILINE), module


def test_only_the_optimizers_use_their_private_members():
    members = r"\._(algorithm|algorithm_of|in_engine|meter|records|entries)\b"
    for module in source.modules_in("zero", "compat", "checkpoint", "entry"):
        assert not re.search(members, ast.unparse(source.TREES[module])), module


def test_no_class_name_stands_twice():
    nodes = (node for tree in source.TREES.values() for node in ast.walk(tree))
    counts = collections.Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_every_warning_goes_through_the_function_that_gives_it_our_class():
    pattern = r"warnings\.warn\(|logger\.warning\("
    callers = [module for module, tree in source.TREES.items() if re.search(pattern, ast.unparse(tree))]
    assert callers == ["ds_collage._errors"]
