"""The names that a spec can use."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

from torchiqa.core.checks import canonical

MAPS: dict[str, Any] = {}
POOLINGS: dict[str, Any] = {}
METRICS: dict[str, Any] = {}
"""A built-in metric is its class's path within ``torchiqa.metrics``, imported on first use."""

_TABLES = {"map": MAPS, "pooling": POOLINGS, "metric": METRICS}
_Class = TypeVar("_Class", bound=type)


def register(name: str) -> Callable[[_Class], _Class]:
    """A class decorator that lets specs call a ``Map``, ``Pooling`` or ``Metric`` by this name.

    A name of your own can be registered again, as when a notebook's cell runs twice.

    Args:
        name: Letters, digits and underscores.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[a-z_]\w*", canonical(name)):
        raise ValueError(f'Use register("name"), with letters, digits and _ only, not {name!r}.')
    key = canonical(name)

    def enter(kind: Any) -> Any:
        if getattr(kind, "_role", None) not in _TABLES or not isinstance(kind, type):
            raise TypeError(f"register takes a subclass of Map, Pooling or Metric, not {kind!r}.")
        entered: Any = kind
        taken = _TABLES[entered._role].get(key)
        if isinstance(taken, str) or (taken and taken._built_in):
            raise ValueError(f"{key} is a built-in {entered._role}. Choose another name.")
        entered.name, entered._label, _TABLES[entered._role][key] = key, "", entered
        return entered

    return enter
