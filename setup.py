"""Kernels compile on first use. DS_BUILD_COLLAGE=1 compiles them into the package instead."""

import os
import sys
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class WithStartUpHook(build_py):
    """Puts the start-up files at the top of the wheel, so that pip installs and removes them like any other."""

    def run(self) -> None:
        super().run()
        top = self.get_finalized_command("install").install_lib if self.editable_mode else self.build_lib
        for name in ("ds_collage_autoload.pth", "ds_collage_autoload.start"):
            self.copy_file(name, os.path.join(top, name))


def prebuilt_kernels() -> dict:
    try:
        import deepspeed  # noqa: F401
        import torch
        from torch.utils.cpp_extension import BuildExtension
    except ImportError as error:
        raise SystemExit(
            f"DS_BUILD_COLLAGE=1 compiles against the installed torch and deepspeed, but: {error}. "
            "Install both first, then run pip with --no-build-isolation."
        ) from error
    sys.path.insert(0, str(Path(__file__).parent))
    from op_builder.cache import BuildError
    from op_builder.cpu import CollageCPUBuilder
    from op_builder.cuda import CollageCUDABuilder

    for_gpus = torch.version.cuda or torch.version.hip
    builders = [CollageCPUBuilder(), CollageCUDABuilder()] if for_gpus else [CollageCPUBuilder()]
    try:
        for builder in builders:
            builder.check_toolchain()
        extensions = [builder.builder() for builder in builders]
    except BuildError as error:
        raise SystemExit(f"DS_BUILD_COLLAGE=1 cannot build here: {error}") from error
    for extension in extensions:
        extension.sources = [os.path.relpath(source) for source in extension.sources]  # setuptools insists
    return {"ext_modules": extensions, "cmdclass": {"build_ext": BuildExtension}}


options = prebuilt_kernels() if os.environ.get("DS_BUILD_COLLAGE") == "1" else {}
options.setdefault("cmdclass", {})["build_py"] = WithStartUpHook
# The license is here because old and new setuptools disagree on how pyproject.toml spells it.
setup(license="Apache-2.0", **options)
