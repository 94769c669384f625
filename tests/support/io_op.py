"""DeepSpeed's I/O op, built from its own sources as one file. As eleven, each parsing torch, it takes minutes."""

import shutil
from pathlib import Path

from deepspeed.ops.op_builder import AsyncIOBuilder

# Several files have a private constant of these names.
_CLASHING = ("c_library_name", "c_block_size", "c_io_queue_depth")


def write_sources(folder):
    builder = AsyncIOBuilder()
    if (folder / "whole.cpp").exists():
        return folder
    for part in builder.include_paths():
        shutil.copytree(builder.deepspeed_src_path(part), folder, dirs_exist_ok=True)
    for header in folder.glob("*.h"):
        header.write_text("#pragma once\n" + header.read_text())
    lines = []
    for source in map(Path, builder.sources()):
        lines += [f"#undef {name}\n#define {name} {name}_{source.stem}" for name in _CLASHING]
        lines.append(f'#include "{source.name}"')
    (folder / "whole.cpp").write_text("\n".join(lines))
    return folder


def load(folder):
    """DeepSpeed keeps a loaded op for the life of the process, so its engines then use this one."""
    builder = AsyncIOBuilder()
    builder.sources = lambda: [str(folder / "whole.cpp")]
    builder.include_paths = lambda: [str(folder)]
    builder.load()
