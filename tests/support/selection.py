"""A pytest plugin: which cases run locally, in which order, and which skips CI accepts."""

import collections
import itertools
import os
import re

import pytest


def _combinations(item):
    """What a case covers: the value of each parameter and, from three parameters on, each pair of values."""
    values = {name: repr(value) for name, value in item.callspec.params.items()}
    axes = [mark.args[0] for mark in item.iter_markers("parametrize")]
    names = [axis.replace(",", " ").split() if isinstance(axis, str) else axis for axis in axes]
    choices = [tuple((name, values[name]) for name in axis) for axis in names]
    return {*choices, *itertools.combinations(choices, 2)} if len(choices) > 2 else set(choices)


def _beyond_a_cover(cases):
    """The cases that are left once a greedy choice has covered every value, or pair of values."""
    left = {case: _combinations(case) for case in cases}
    while any(left.values()):
        covered = left.pop(max(left, key=lambda case: len(left[case])))
        left = {case: combinations - covered for case, combinations in left.items()}
    return left


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    products = collections.defaultdict(list)
    for item in items:
        if "ranks" in item.fixturenames and len(list(item.iter_markers("parametrize"))) > 1:
            products[item.nodeid.partition("[")[0], bool(item.get_closest_marker("gpu"))].append(item)
    # The files with slow tests start first, so that no worker is left alone with one at the end.
    slow_files = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path not in slow_files)
    for cases in products.values():
        for case in _beyond_a_cover(cases):
            case.add_marker(pytest.mark.slow)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With DS_COLLAGE_EXPECTED_SKIPS, a skip whose reason does not match that pattern is a failure."""
    report, expected = (yield), os.environ.get("DS_COLLAGE_EXPECTED_SKIPS")
    if expected and report.skipped and not re.search(expected, reason := report.longrepr[2]):
        report.outcome, report.longrepr = "failed", f"This skip was not expected. {reason}"
    return report
