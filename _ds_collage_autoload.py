"""Patches DeepSpeed for ds-collage once something imports it, and with DS_COLLAGE also Accelerate and the Trainer.

`start` runs in every Python process of the environment, so this imports nothing until then.
"""

import atexit
import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_WATCHED = (
    "deepspeed",
    "deepspeed.launcher.runner",
    "deepspeed.utils.zero_to_fp32",
    "deepspeed.checkpoint.ds_to_universal",
    "accelerate.accelerator",
    "transformers.trainer",
)
_accelerate_is_patched = False


def _accelerate_needs_patches() -> bool:
    has_accelerator = hasattr(sys.modules.get("accelerate.accelerator"), "Accelerator")
    return has_accelerator and os.environ.get("DS_COLLAGE", "").strip() not in ("", "0")


def _patch() -> None:
    global _accelerate_is_patched
    if _accelerate_needs_patches():
        _accelerate_is_patched = True
    elif not hasattr(sys.modules.get("deepspeed"), "initialize"):  # not imported, or not to its end
        return
    try:
        from ds_collage.entry import patches

        patches.install_on_import()
    except Exception as error:
        print(f"ds-collage is broken, so this job runs without it. Reinstall it. {error!r}", file=sys.stderr)


class _Finder:
    """Watches imports. It stays installed, because libraries look DeepSpeed up without importing it."""

    def __init__(self) -> None:
        self._seeking: set[str] = set()

    def find_spec(self, name: str, path: "Any" = None, target: "Any" = None) -> "Any":
        if not _accelerate_is_patched and not name.startswith("ds_collage") and _accelerate_needs_patches():
            _patch()  # the script has set the variable after importing Accelerate
        if name not in _WATCHED or name in self._seeking:
            return None
        self._seeking.add(name)
        try:
            finders = (finder for finder in sys.meta_path if hasattr(finder, "find_spec"))
            spec = next(filter(None, (finder.find_spec(name, path, target) for finder in finders)), None)
        finally:
            self._seeking.discard(name)
        loader: Any = getattr(spec, "loader", None)
        if hasattr(loader, "exec_module") and hasattr(loader, "__dict__"):
            execute = loader.exec_module

            def exec_module(module: "Any") -> None:
                execute(module)
                if module.__name__ == name:  # one loader may serve a whole archive
                    _patch()

            loader.exec_module = exec_module
        return spec


def watch() -> None:
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())
    _patch()


def _say_if_ignored() -> None:
    state = getattr(sys.modules.get("accelerate.state"), "AcceleratorState", None)
    if getattr(state, "_shared_state", None) and _accelerate_needs_patches() and not _accelerate_is_patched:
        cause = "set it before the script imports Accelerate, and do not set DS_COLLAGE_AUTOLOAD=0"
        print(f"ds-collage: DS_COLLAGE is set, but this job ran without ds-collage: {cause}.", file=sys.stderr)


def start() -> None:
    """Runs at Python's start-up, from ds_collage_autoload.pth or, from Python 3.15, ds_collage_autoload.start."""
    atexit.register(_say_if_ignored)
    if os.environ.get("DS_COLLAGE_AUTOLOAD") != "0":
        watch()
