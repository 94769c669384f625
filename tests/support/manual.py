"""The pages of the manual, and the examples in them."""

import re
import shlex
from typing import NamedTuple

from support.processes import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


class Block(NamedTuple):
    remark: str  # the HTML comment before it: "file: NAME" if the reader saves it, or "output" of the last command
    language: str
    text: str

    def commands(self):
        lines = self.text.replace("\\\n", " ").splitlines() if self.language == "bash" else []
        return [words for line in lines if (words := shlex.split(line, comments=True))]


def blocks(page):
    return [
        Block(*found) for found in re.findall(r"(?ms)^(?:<!-- ([^\n]*) -->\n)?```(\w*)\n(.*?)^```", page.read_text())
    ]


def command(page, start):
    """The words of the page's one command that starts so, without any variables before it."""
    commands = (words for block in blocks(ROOT / "docs" / page) for words in block.commands())
    (found,) = (words[words.index(start) :] for words in commands if start in words[:2])
    return found
