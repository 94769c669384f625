"""The docs point at things that exist. test_examples.py runs their examples."""

import ast
import inspect
import re

import ds_collage
from support import manual, source
from support.processes import ROOT


def _anchors(page):
    """As GitHub makes them from the headings."""
    text = re.sub(r"(?s)```.*?```", "", page.read_text())
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", text)}


def test_links_lead_to_files_and_headings_and_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    for page in manual.PAGES:
        for target, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", page.read_text()):
            assert (path := page.parent / (target or page.name)).exists(), f"{page.name}: {target}"
            assert not anchor or anchor in _anchors(path), f"{page.name}: {target}#{anchor}"
        assert page.name == "README.md" or f"({page.relative_to(ROOT)})" in readme


def test_the_pages_that_the_code_names_exist():
    named = {page for path in source.PACKAGE.rglob("*.py") for page in re.findall(r"docs/\S+?\.md", path.read_text())}
    assert len(named) > 3 and all((ROOT / page).exists() for page in named), named


def test_the_messages_that_troubleshooting_quotes_are_in_the_code():
    nodes = (node for tree in source.TREES.values() for node in ast.walk(tree))
    strings = "\n".join(node.value for node in nodes if isinstance(getattr(node, "value", None), str))
    page = (ROOT / "docs" / "troubleshooting.md").read_text()
    quoted = re.findall(r"(?m)(?:^\| |warning )`([^`\s]+ [^`]+)`", page)
    assert len(quoted) > 12 and [message for message in quoted if message not in strings] == []


def test_the_python_reference_has_every_public_name_and_argument():
    reference = (ROOT / "docs" / "python-api.md").read_text()
    for name in [*ds_collage.__all__, *ds_collage.mcf.__all__]:
        assert f"`{name}" in reference, name
    for name, text in {"AdamW": reference, "SGD": reference, "Muon": (ROOT / "docs" / "muon.md").read_text()}.items():
        section = text.partition(f"## `Collage{name}`" if name != "Muon" else "## Settings")[2].partition("\n## ")[0]
        for argument in inspect.signature(getattr(ds_collage, f"Collage{name}")).parameters:
            assert f"`{argument}`" in section, (name, argument)
