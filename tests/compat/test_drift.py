"""If DeepSpeed renames something that ds-collage patches or uses, a job that asks for it gets a clear error."""

import ast
import contextlib
import inspect
import pkgutil
import sys

import deepspeed
import pytest
import torch
from deepspeed.runtime.zero.stage_1_and_2 import DeepSpeedZeroOptimizer

from ds_collage import CollageWarning, _patching
from ds_collage.checkpoint import universal
from ds_collage.compat import requirements, versions
from ds_collage.compat.requirements import ENGINE, STAGE3, STAGE12
from ds_collage.entry import patches
from support import processes, source, toy

INITIALIZE = deepspeed.initialize
USED = [
    (owner, name)
    for version, by_owner in requirements.ATTRIBUTES.items()
    if not requirements.is_before(version)
    for owner, names in by_owner.items()
    for name in names.split()
]
PATCHED = [(patch.owner, name) for patch in patches.all_patches() if patch.needed for name in patch.names.split()]
LISTED = {name for by_owner in requirements.ATTRIBUTES.values() for name in " ".join(by_owner.values()).split()}
TABLE = [*patches.all_patches(), patches.IN_ACCELERATE, *patches.patches_without_engine()]
IN_THE_TABLE = {name for patch in TABLE for name in patch.names.split()}


def _functions(method):
    method = getattr(method, "fget", getattr(method, "__func__", method))
    if inspect.isfunction(method):
        yield method
        for cell in method.__closure__ or ():
            if cell.cell_contents is not method:
                yield from _functions(cell.cell_contents)


@contextlib.contextmanager
def _renamed(path, name):
    """As a refactoring would: the definition, and every use in the class's own code."""
    owner = pkgutil.resolve_name(path)
    with pytest.MonkeyPatch.context() as patch:
        for holder in getattr(owner, "__mro__", [owner]):
            if name in vars(holder):
                patch.setattr(holder, f"{name}_v2", vars(holder)[name], raising=False)
                patch.delattr(holder, name)
            methods = vars(holder).values() if isinstance(holder, type) else []
            for function in (function for method in methods for function in _functions(method)):
                if name in (names := function.__code__.co_names):
                    renamed = tuple(f"{each}_v2" if each == name else each for each in names)
                    patch.setattr(function, "__code__", function.__code__.replace(co_names=renamed))
        yield


def _error_of_a_job_that_asks():
    patches.activate.cache_clear()
    with pytest.raises(RuntimeError, match=r"ds-collage cannot work with DeepSpeed .* Run: pip install") as error:
        INITIALIZE(model=torch.nn.Linear(2, 2), config=toy.config(2))
    return str(error.value)


def test_each_name_that_is_patched_or_used_is_missed():
    assert len(PATCHED) > 40 and len(USED) > 200
    for owner, name in sorted({*PATCHED, *USED}):
        if name in ("initialize", "__init__"):  # without these no job starts
            continue
        with _renamed(owner, name):
            assert name in _error_of_a_job_that_asks(), (owner, name)


def _without_each_import():
    modules = source.modules_in("zero", "compat", "checkpoint")
    nodes = [node for module in modules for node in source.TREES[module].body if isinstance(node, ast.ImportFrom)]
    imports = {(node.module, alias.name) for node in nodes for alias in node.names if "deepspeed" in node.module}
    for module, name in sorted(imports):
        with pytest.MonkeyPatch.context() as patch:
            for gone in {name, "__getattr__"} & vars(sys.modules[module]).keys():  # some names are made on demand
                patch.delattr(sys.modules[module], gone)
            if f"{module}.{name}" in sys.modules:
                patch.setitem(sys.modules, f"{module}.{name}", None)
            for ours in modules:
                sys.modules.pop(ours, None)
            assert name in _error_of_a_job_that_asks(), (module, name)
    return len(imports)


def test_each_name_that_is_imported_is_missed(ranks):
    pool = ranks(1)
    assert pool.run(_without_each_import)[0] > 30
    pool.kill()  # its copy of the package is half imported


def test_an_override_that_deepspeed_no_longer_calls_is_noticed(monkeypatch):
    monkeypatch.setattr(DeepSpeedZeroOptimizer, "scaled_global_norm", lambda self: 1.0)
    assert "scaled_global_norm does not use" in _error_of_a_job_that_asks()


def test_a_patched_method_with_another_signature_is_noticed(monkeypatch):
    monkeypatch.setattr(deepspeed.DeepSpeedEngine, "_scheduler_from_config", lambda self, optimizer, more: None)
    assert "_scheduler_from_config takes other arguments" in _error_of_a_job_that_asks()


def test_a_merge_that_writes_in_another_way_is_noticed(monkeypatch):
    monkeypatch.setattr(versions, "MERGE_WRITER", "parse_arguments")
    with pytest.raises(RuntimeError, match="merge_tp_slices does not write through"):
        universal.merge_tensor_parallel("proj", {"weight": [torch.ones(2, 2)] * 2}, {})


def test_an_untested_version_with_every_name_gets_a_warning(monkeypatch):
    monkeypatch.setattr(deepspeed, "__version__", f"{deepspeed.__version__}.dev0")
    with pytest.warns(CollageWarning, match=r"dev0 has every name that ds-collage uses"):
        patches.activate.__wrapped__()


def test_the_patch_helpers_refuse_a_name_that_does_not_exist():
    with pytest.raises(RuntimeError, match="cannot patch deepspeed.gone"):
        _patching.wrap(deepspeed, "gone", print)
    with pytest.raises(RuntimeError, match="cannot patch deepspeed.gone"), _patching.replaced(deepspeed, gone=1):
        pass
    with _patching.replaced_if_present(deepspeed, gone=1, initialize=1):
        assert deepspeed.initialize == 1 and not hasattr(deepspeed, "gone")


def test_a_patch_for_old_versions_is_installed_only_there():
    patches.activate()
    wrapped = hasattr(pkgutil.resolve_name(requirements.INIT)._allgather_params_coalesced, "__wrapped__")
    assert wrapped == requirements.is_before("0.19.9")


def _attributes(module):
    """(the expression that it is taken from, its name) for each attribute in the module's source."""
    for node in ast.walk(source.TREES[module]):
        if isinstance(node, ast.Attribute):
            yield ast.unparse(node.value), node.attr
        elif isinstance(node, ast.FunctionDef):
            yield "self", node.name
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            yield ast.unparse(node.args[0]), getattr(node.args[1], "value", "")


def _has(path, name):
    owner = pkgutil.resolve_name(path)
    found = hasattr(owner, name) or (isinstance(owner, type) and requirements.assigns(owner, name))
    return found and not hasattr(torch.nn.Module(), name)


def test_the_list_has_every_attribute_that_the_source_uses():
    owners = {
        **dict.fromkeys(["engine", "self.engine", "self._engine", "job.engine"], [ENGINE]),
        "comm": ["deepspeed.comm"],
        "engine_module": ["deepspeed.runtime.engine"],
        "get_accelerator()": ["deepspeed.accelerator.abstract_accelerator:DeepSpeedAccelerator"],
    }
    missing = set()
    for module in source.modules_in("compat", "checkpoint", "zero", "entry", "training"):
        subclasses = "optimizer" in module or "stock_engines" in module
        in_subclass = dict.fromkeys(["self", "super()", "optimizer"], [STAGE12, STAGE3]) if subclasses else {}
        for base, name in set(_attributes(module)):
            paths = [requirements.INIT] if str(name).startswith("ds_") else (owners | in_subclass).get(base, [])
            if name not in LISTED | IN_THE_TABLE and any(_has(path, name) for path in paths):
                missing.add(f"{module}: {base}.{name}")
    assert missing == set()


def test_the_table_has_every_scoped_patch_and_the_docs_have_the_table():
    not_deepspeeds = {"torch.nn.functional", "nn.functional", "functional", "torch", "recorder", "stage.weights"}
    replaced = {
        keyword.arg
        for module, tree in source.TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func).startswith("replaced") and node.args
        for keyword in node.keywords
        if keyword.arg and ast.unparse(node.args[0]) not in not_deepspeeds
    }
    assert len(replaced) > 30 and replaced - IN_THE_TABLE == set()
    rows = (processes.ROOT / "docs" / "architecture.md").read_text().splitlines()
    for patch in TABLE:
        assert any(patch.reason in row and all(name in row for name in patch.names.split()) for row in rows), patch
