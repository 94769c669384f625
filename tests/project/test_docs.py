"""The docs point at things that exist."""

import re

from support.processes import ROOT


def test_links_lead_to_files_and_the_readme_lists_every_page():
    pages = list((ROOT / "docs").glob("*.md"))
    for page in [ROOT / "README.md", *pages]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    assert all(f"(docs/{page.name})" in (ROOT / "README.md").read_text() for page in pages)
