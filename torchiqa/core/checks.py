"""Checks of options. Each returns the value in its canonical form, or raises ``ValueError``."""

import difflib
import math
import sys
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

_LARGEST_FLOAT = sys.float_info.max
MODERATE = 1e12
"""The limit on an option's size, and on its inverse. float32 must hold its square."""


def canonical(name: str) -> str:
    """Names ignore case, and ``-`` equals ``_``."""
    return name.strip().lower().replace("-", "_")


def unknown(kind: str, name: object, known: Iterable[str]) -> ValueError:
    """The error for a mistyped name, with the nearest matches."""
    names = sorted(known)
    near = difflib.get_close_matches(canonical(str(name)), names, n=3)
    if near:
        return ValueError(f"Unknown {kind} {name!r}. Did you mean {' or '.join(near)}?")
    return ValueError(f"Unknown {kind} {name!r}. Choose from: {', '.join(names) or 'none'}.")


def require_choice(name: str, value: object, choices: Iterable[str]) -> str:
    spelled = {canonical(choice): choice for choice in choices}
    if canonical(str(value)) not in spelled:
        raise unknown(name, value, spelled.values())
    return spelled[canonical(str(value))]


def require_between(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not abs(value) <= _LARGEST_FLOAT:  # type: ignore[operator]
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        limits = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {limits}, not {value!r}.")
    return float(value)


def require_positive(name: str, value: Any) -> float:
    if require_between(name, value) <= 0:
        raise ValueError(f"{name} must be above 0, not {value!r}.")
    return float(value)


def require_integer(name: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    return int(require_between(name, value, low, high))


def require_moderate(name: str, value: Any, most: float) -> Any:
    """For a number, or a tuple of them. 0 passes, and so does anything else."""
    for number in value if isinstance(value, tuple) else (value,):
        if isinstance(number, int | float) and number and not 1 / most <= abs(number) <= most:
            raise ValueError(f"{name} is {number}, past the limits of {1 / most:g} to {most:g}.")
    return value


def require_flag(name: str, value: object) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be true or false, not {value!r}.")
    return bool(value)
