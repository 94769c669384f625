"""Loads an op: from the package if it was prebuilt, else from a cache that survives crashes and differing nodes."""

import hashlib
import importlib
import importlib.util
import os
import platform
import shlex
import shutil
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from unittest import mock

import ninja
import psutil
import torch
from deepspeed.ops.op_builder.builder import OpBuilder
from torch.utils import cpp_extension

from . import locking

CSRC = Path(__file__).resolve().parent / "csrc"
# A fused multiply-add rounds once instead of twice, and only some processors have one.
EXACT_CXX_ARGS = ["-std=c++20", "-O3", "-g0", "-ffp-contract=off", "-fno-math-errno"]
_TOOLCHAIN_VARIABLES = ("PATH", "CC", "CXX", "CUDA_HOME", "CUDA_PATH", "ROCM_HOME", "ROCM_PATH")


class BuildError(RuntimeError):
    """An op could not be built. The message gives the cause and the remedy."""


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _modified(path: Path) -> float | None:
    try:
        return path.stat().st_mtime
    except FileNotFoundError:
        return None


@contextmanager
def _torch_libraries_without_spaces(build_directory: Path) -> Iterator[None]:
    """Links torch's libraries into the build directory, since torch does not quote their path for the linker."""
    path = cpp_extension.TORCH_LIB_PATH
    if shlex.quote(path) != path:
        (build_directory / "torch-lib").symlink_to(path)
        cpp_extension.TORCH_LIB_PATH = "torch-lib"
    try:
        yield
    finally:
        cpp_extension.TORCH_LIB_PATH = path


class CachedOpBuilder(OpBuilder):
    """Compiles an op once for all ranks, in a folder of its own, so that a killed build leaves no lock behind."""

    NAME: str

    def target(self) -> list[object]:
        """Returns what else must match before two nodes may share a cached binary."""
        return [platform.machine(), platform.libc_ver(), sysconfig.get_config_var("SOABI")]

    def prepare_sources(self, build_folder: Path) -> None:
        """Called before a build, which may need its own `source_folder`."""

    def check_toolchain(self) -> None:
        compiler = cpp_extension.get_cxx_compiler()
        if not shutil.which(compiler.split()[0]):
            raise BuildError(
                f"the C++ compiler {compiler!r} was not found. Install g++, point CXX at a compiler, "
                "or install a package that was built with DS_BUILD_COLLAGE=1."
            )

    def jit_load(self, verbose: bool = False) -> ModuleType:
        root = Path(os.environ.get("TORCH_EXTENSIONS_DIR") or cpp_extension.get_default_build_root())
        library = root / f"{self.name}_{_digest(self.target())}" / f"{self.name}.so"
        try:
            if not library.exists():
                self.check_toolchain()
                library.parent.mkdir(parents=True, exist_ok=True)
                if module := self._compile_once(library, verbose):
                    return module
        except OSError as error:
            raise BuildError(
                f"the build cache {root} cannot be written ({error}). Set TORCH_EXTENSIONS_DIR to a writable folder."
            ) from error
        return self._import(library)

    def _compile_once(self, library: Path, verbose: bool) -> ModuleType | None:
        """Compiles in one process of a job. The others share its result, even a failure. A later job tries again."""
        failure = library.with_name(f"failed-{_digest([os.environ.get(name) for name in _TOOLCHAIN_VARIABLES])}")
        before_waiting = _modified(failure)
        with locking.locked(library.parent / "lock"):
            if library.exists():
                return None
            started = psutil.Process().create_time() + 1  # which may be up to a second early
            if (failed := _modified(failure)) and (failed != before_waiting or failed > started):
                raise BuildError(failure.read_text(encoding="utf-8"))
            try:
                return self._compile(library, verbose)
            except BuildError as error:
                failure.write_text(str(error), encoding="utf-8")
                raise

    def _compile(self, library: Path, verbose: bool) -> ModuleType:
        for abandoned in locking.abandoned(library.parent.glob("build-*")):
            shutil.rmtree(abandoned, ignore_errors=True)
        root = Path(tempfile.mkdtemp(prefix=f"build-{locking.node_mark()}-", dir=library.parent))
        (root / self.name).mkdir()  # where torch builds
        try:
            self.prepare_sources(root)
            # pip puts ninja beside the interpreter, which is not on PATH unless the environment was activated.
            path = os.pathsep.join([os.environ.get("PATH", os.defpath), ninja.BIN_DIR])
            with (
                mock.patch.dict(os.environ, PATH=path, TORCH_EXTENSIONS_DIR=str(root)),
                _torch_libraries_without_spaces(root / self.name),
            ):
                module = super().jit_load(verbose)
        except Exception as error:
            raise BuildError(
                f"compiling {self.NAME} failed. It needs a C++20 compiler (set CXX) and Python's headers.\n{error}"
            ) from error
        else:
            if not library.exists():  # or another node has finished first, and has that file mapped
                os.replace(module.__file__, library)
            return module
        finally:
            shutil.rmtree(root, ignore_errors=True)

    def _import(self, library: Path) -> ModuleType:
        spec = importlib.util.spec_from_file_location(self.name, library)
        assert spec and spec.loader
        try:
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        except ImportError as error:
            raise BuildError(f"the cached build does not load ({error}). Delete {library.parent}.") from error
        return module


class CollageOpBuilder(CachedOpBuilder):
    """An op named after a digest of its sources and of torch, so that a stale binary is never picked up."""

    BUILD_VAR = "DS_BUILD_COLLAGE"
    source_folder = CSRC

    def __init__(self) -> None:
        sources = [path.read_bytes() for path in sorted(CSRC.iterdir()) if path.is_file()]
        super().__init__(f"{self.NAME}_{_digest(sources, str(torch.__version__), self.cxx_args())}")

    def absolute_name(self) -> str:
        return f"ds_collage._{self.name}"

    def include_paths(self) -> list[str]:
        # conda-forge's torch leaves pybind11's headers to that package.
        if (Path(torch.__file__).parent / "include" / "pybind11").exists() or not importlib.util.find_spec("pybind11"):
            return [str(self.source_folder)]
        return [str(self.source_folder), importlib.import_module("pybind11").get_include()]

    def load(self, verbose: bool = False) -> ModuleType:
        if importlib.util.find_spec(self.absolute_name()):
            return importlib.import_module(self.absolute_name())
        return self.jit_load(verbose)
