"""Make several launches as one, since each launch costs time however small it is.

The merged kernel has a second axis of programs, which picks the launch that a program belongs to.
"""

import functools
from collections.abc import Iterator, Sequence
from contextlib import suppress

import torch
import triton.language as tl

from torchiqa.kernels.runtime import loading
from torchiqa.kernels.runtime.cuda.launch import FLOATS, Entry, Launch, from_text

_MOST_ARGUMENTS = 500
"""A kernel's arguments must fit in 4 KB."""
_OPTIONS = ("num_warps", "maxnreg")
"""Keywords for the compiler, which hold for a whole launch."""
_NAMES = {getattr(tl, name): name for name in ("int32", "int64", "float32", "float64")}
Run = tuple[Entry, torch.dtype, tuple[str, ...], int]
"""A kernel, its precision and its constants' names, and how many launches share them."""


def _lines(runs: Sequence[Run]) -> Iterator[str]:
    given, constants, body, first = [], [], ["member = tl.program_id(1)"], 0
    for r, (entry, dtype, named, count) in enumerate(runs):
        kinds = {"programs": tl.int32} | entry.kinds(dtype)
        for k in range(first, first + count):
            for name, kind in kinds.items():
                given.append(f"{name}_{k}" + (f": tl.{_NAMES[kind]}" if kind else ""))
        constants += [f"{name}_{r}: tl.constexpr" for name in named]
        body.append(f"if (member >= {first}) & (member < {first + count}):")
        for k in range(first, first + count):
            body += [f"    if member == {k}:"] * (k > first)
            body += ["    " * (1 + (k > first)) + f"{name}_of_{r} = {name}_{k}" for name in kinds]
        arguments = [f"{name}_of_{r}" for name in list(kinds)[1:]]
        arguments += [f"{name}={name}_{r}" for name in named]
        body.append(f"    if tl.program_id(0) < programs_of_{r}:")
        body.append(f"        run{r}({', '.join(arguments)})")
        first += count
    yield f"def _merged({', '.join([*given, *constants])}, FLOAT: tl.constexpr):"
    yield from body


@functools.cache
def _kernel(runs: tuple[Run, ...]) -> Entry:
    scope = {f"run{r}": entry.typed(dtype) for r, (entry, dtype, *_) in enumerate(runs)}
    return from_text(_lines(runs), __name__, scope)


def _as_one(launches: Sequence[Launch]) -> None:
    alike: dict[tuple, list[Launch]] = {}
    for each in launches:
        alike.setdefault(each.variant(), []).append(each)
    runs, constants, arguments = [], {}, []
    for r, run in enumerate(alike.values()):
        entry, like, named = run[0].entry, run[0].like, run[0].constants
        named = named | {"FLOAT": FLOATS[like.dtype]}
        constants |= {option: named.pop(option) for option in _OPTIONS if option in named}
        constants |= {f"{name}_{r}": value for name, value in named.items()}
        runs.append((entry, like.dtype, tuple(named), len(run)))
        arguments += [value for each in run for value in (each.programs, *each.arguments)]
    grid = max(each.programs for each in launches), len(launches)
    _kernel(tuple(runs))(grid, launches[0].like, *arguments, **constants)


def launch(launches: Sequence[Launch]) -> None:
    """They must not depend on each other, nor ask ``tl.num_programs``."""
    groups: dict[tuple, list[list[Launch]]] = {}
    for each in launches:
        parts = groups.setdefault((each.like.device, *map(each.constants.get, _OPTIONS)), [[]])
        if sum(len(other.arguments) + 1 for other in (*parts[-1], each)) > _MOST_ARGUMENTS:
            parts.append([])
        parts[-1].append(each)
    for part in (part for parts in groups.values() for part in parts):
        if len(part) > 1:
            with suppress(loading.Unavailable):
                _as_one(part)
                continue
        for each in part:
            each.entry(each.programs, each.like, *each.arguments, **each.constants)
