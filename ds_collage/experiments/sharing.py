"""Prepares text for a report that its owner may paste into a public issue."""

import platform
import re

# The folders of an absolute path, but not of a URL or of a unit such as GB/s. The file's own name stays.
_FOLDERS = re.compile(r"""(?:(?<![\w./:~…-])|(?<=\s-[IL]))/(?:[^/\n"':]*[^/\s"':]/)+""")


def without_places(text: str) -> str:
    """Removes this machine's name, and the folders from each path: they often name a user or a project."""
    text = _FOLDERS.sub("…/", text)
    host = platform.node().partition(".")[0]
    return re.sub(rf"\b{re.escape(host)}(\.[\w-]+)*\b", "HOST", text) if host else text


def fenced(text: str) -> str:
    """Returns a Markdown block in which any text stays text."""
    fence = "```" + max(re.findall("`+", text), key=len, default="")
    return f"{fence}text\n{text}\n{fence}"
