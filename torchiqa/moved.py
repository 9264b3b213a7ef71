"""Modules and names that have moved, which old programs and pickles still ask for.

This file names them only as text, and imports nothing until one is asked for.
"""

import sys
from collections.abc import Callable
from importlib import abc, import_module, machinery, util
from pathlib import Path
from types import ModuleType
from typing import Any

MODULES = {
    "metrics.learned": "models.learned",
    "metrics.pooled": "pooling.pooled",
    "metrics.registry": "factory",
    "metrics.replayed": "released",
    "metrics.wrapped": "core.wrapped",
    "transforms.filters": "core.filters",
    "transforms.masks": "core.masks",
    "kernels.mixture": "transforms.mixture_fit",
    "kernels.pointwise": "released",
    "kernels.replay": "released",
    **{f"kernels.{name}": f"kernels.runtime.{name}" for name in ("loading", "dispatch", "kernel")},
}
"""Beside these, each ``metrics.<name>`` is now in one of that folder's three parts."""


def _home(name: str) -> str | None:
    folder, _, last = name.rpartition(".")
    found = (Path(__file__).parent / "metrics").glob(f"*/{last}.py") if folder == "metrics" else ()
    return next((f"metrics.{path.parent.name}.{last}" for path in found), MODULES.get(name))


class _Finder(abc.MetaPathFinder, abc.Loader):
    def find_spec(self, name: str, *_: Any) -> machinery.ModuleSpec | None:
        ours = name.startswith("torchiqa.") and _home(name.removeprefix("torchiqa."))
        return util.spec_from_loader(name, self) if ours else None

    def exec_module(self, module: ModuleType) -> None:
        home = _home(module.__name__.removeprefix("torchiqa."))
        sys.modules[module.__name__] = import_module(f"torchiqa.{home}")


def names(module: str, *kept: str) -> Callable[[str], Any]:
    """A ``__getattr__`` for a module whose functions now stand in ``torchiqa.released``."""

    def find(name: str) -> Any:
        if name not in kept:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module("torchiqa.released"), name)

    return find


sys.meta_path.append(_Finder())
