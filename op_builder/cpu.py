"""The CPU op."""

from .cache import CSRC, EXACT_CXX_ARGS, CollageOpBuilder


class CollageCPUBuilder(CollageOpBuilder):
    """Builds the CPU op without -march=native: each instruction set has a file, and one is chosen at run time."""

    NAME = "collage_cpu"

    def sources(self) -> list[str]:
        return [str(CSRC / f"cpu_{part}.cpp") for part in ("bindings", "avx512", "avx2", "neon", "portable")]

    def cxx_args(self) -> list[str]:
        return [*EXACT_CXX_ARGS]
