"""What a trial's outcome depends on beside its arguments, so that a sweep does not resume after that has changed."""

import hashlib
import os
import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import deepspeed
import torch
import transformers

import ds_collage

ALLOCATOR_VARIABLES = ("PYTORCH_CUDA_ALLOC_CONF", "PYTORCH_HIP_ALLOC_CONF", "PYTORCH_ALLOC_CONF")
_CODE_AND_CONFIGS = (".py", ".sh", ".bash", ".json", ".hjson", ".yaml", ".yml", ".toml")
_MOST_BYTES, _MOST_FILES = 1 << 20, 2000
_SEPARATORS = re.compile(r"""[\s=,:;"'()\[\]<>|&]+""")
_IMPORT = re.compile(r"(?:^\s*(?:from|import)|\s-m)\s+\.*(\w+)", re.MULTILINE)


def environment() -> dict[str, object]:
    """Returns the package versions and the variables that decide how much memory a job takes."""
    versions = {package.__name__: str(package.__version__) for package in (ds_collage, deepspeed, torch, transformers)}
    return versions | {name: os.environ.get(name) for name in ALLOCATOR_VARIABLES}


def _is_code_or_config(path: Path) -> bool:
    if not os.path.isfile(path) or not os.access(path, os.R_OK) or path.stat().st_size > _MOST_BYTES:
        return False
    with open(path, "rb") as file:
        return path.suffix in _CODE_AND_CONFIGS or file.read(2) == b"#!"


def _mentioned(text: str, folders: list[Path]) -> Iterator[Path]:
    """Yields paths that the text may refer to: by name, as a model's folder, or as a module that it imports."""
    for folder in folders:
        for word in filter(None, dict.fromkeys(_SEPARATORS.split(text))):
            yield from (folder / word, folder / word / "config.json")
        for module in dict.fromkeys(_IMPORT.findall(text)):
            yield folder / f"{module}.py"
            if os.path.isdir(folder / module):
                yield from sorted((folder / module).rglob("*.py"))


def files(command: list[str]) -> dict[str, str]:
    """Returns a hash of each script and config that the command names, and of those that they name in turn."""
    here, hashes = Path(), dict[str, str]()
    whole_words = [Path(name) for word in command for name in (word, word.partition("=")[2])]  # these may have spaces
    waiting = deque([*whole_words, *_mentioned(" ".join(command), [here])])
    while waiting and len(hashes) < _MOST_FILES:
        path = waiting.popleft()
        if (name := os.path.normpath(path)) not in hashes and _is_code_or_config(path):
            content = path.read_bytes()
            hashes[name] = hashlib.sha256(content).hexdigest()
            waiting += _mentioned(content.decode(errors="replace"), [here, path.parent])
    return dict(sorted(hashes.items()))
