"""Makes the texts and models that the steps train on, from what every machine has."""

import functools
import sysconfig
from pathlib import Path
from typing import Any

from ds_collage.training import architectures, models

BYTE_TOKENS = 256
_MOST_TEXT_BYTES = 12_000_000


@functools.cache
def text() -> Path:
    """Writes the source of Python's standard library into one file, about ten megabytes."""
    library, path = Path(sysconfig.get_path("stdlib")), Path("python-source.txt")
    packages = sorted(init.parent for init in library.glob("*/__init__.py") if init.parent.name != "test")
    files = [*sorted(library.glob("*.py")), *(file for package in packages for file in sorted(package.glob("*.py")))]
    source = b"".join(file.read_bytes() for file in files)[:_MOST_TEXT_BYTES]
    path.write_text(source.decode("ascii", errors="ignore"), encoding="ascii")
    return path


def model_config(preset: str, layers: int | None = None, **changes: Any) -> Any:
    config = models.find(preset).config
    config = architectures.resized(config, layers or architectures.layers(config))
    config.update(changes)
    return config


def config_file(preset: str, layers: int, **changes: Any) -> Path:
    path = Path(f"{preset}-depth-{layers}.json")
    model_config(preset, layers, **changes).to_json_file(path)
    return path
