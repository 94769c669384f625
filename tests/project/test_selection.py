"""The plugin that thins products of parameters locally, and that makes CI fail on an unexpected skip."""

import re
import sys

from support import processes

CASES = """
import pytest

@pytest.fixture
def ranks(): ...

@pytest.mark.parametrize("mode", "abc")
@pytest.mark.parametrize("stage", "xy")
def test_product(ranks, mode, stage): ...

@pytest.mark.parametrize("reason", ["needs a GPU", "needs clang"])
def test_skip(reason):
    pytest.skip(reason)
"""


def test_every_value_runs_locally_and_only_an_unexpected_skip_fails(tmp_path):
    (tmp_path / "test_cases.py").write_text(CASES)
    variables = {"PYTHONPATH": processes.ROOT / "tests", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": 1, "PYTEST_ADDOPTS": ""}
    command = sys.executable, "-m", "pytest", "-v", "-p", "support.selection", "-m", "not slow"
    output = processes.run(*command, cwd=tmp_path, succeeds=False, DS_COLLAGE_EXPECTED_SKIPS="a GPU", **variables)
    ran = re.findall(r"test_product\[(.)-(.)\] PASSED", output)
    assert len(ran) == 3 and set(sum(ran, ())) == set("abcxy")
    assert "[needs a GPU] SKIPPED" in output and "[needs clang] FAILED" in output
