"""A digest of outside code, by which its stored scores are told from stale ones."""

import ast
import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from importlib import util
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_PLAIN = (bool, int, float, complex, str, bytes, type(None))
_DEEPEST = 6


def digest(module_name: str, *built: Any) -> str | None:
    """It covers the module's package, every package that this imports and that is not installed,
    the installed versions, and the numbers that those modules and ``built`` hold.

    It cannot cover a file outside these that is first read while scoring.
    """
    if not (packages := _packages(module_name.partition(".")[0])):
        return None
    found = hashlib.sha256()
    for path in sorted(file for files in packages.values() for file in files):
        status = path.stat()
        stamp = f"{status.st_size} {status.st_mtime_ns}".encode()
        found.update(path.read_bytes() if path.suffix == ".py" else stamp)
    versions = Path(sysconfig.get_path("purelib")).glob("*.dist-info")
    found.update(repr(sorted(path.name for path in versions)).encode())
    held = [
        [value for key, value in vars(module).items() if not key.startswith("__")]
        for name, module in sorted(sys.modules.copy().items())
        if packages.get(name.partition(".")[0]) and not _is_installed(module.__spec__)
    ]
    for piece in _values([*built, *held], 0, set()):
        found.update(piece)
    return found.hexdigest()


def _is_installed(spec: Any) -> bool:
    homes = tuple(sysconfig.get_path(key) for key in ("stdlib", "platstdlib", "purelib", "platlib"))
    return spec is None or str(spec.origin).startswith((*homes, "built-in", "frozen"))


def _packages(first: str) -> dict[str, list[Path]]:
    """The files of a package, and of those that it imports and that are not installed."""
    found: dict[str, list[Path]] = {}
    waiting = [first]
    while waiting:
        if (name := waiting.pop()) in found or name == "torchiqa":
            continue
        try:
            spec: Any = util.find_spec(name)
        except ValueError:  # It was made in memory.
            spec = None
        if spec is None or (name != first and _is_installed(spec)):
            continue
        inside = (
            f for home in spec.submodule_search_locations or () for f in Path(home).rglob("*")
        )
        files = {*inside, Path(str(spec.origin))}
        found[name] = [f for f in files if f.is_file() and "__pycache__" not in f.parts]
        if not _is_installed(spec):
            waiting += [n for f in found[name] if f.suffix == ".py" for n in _imports(f)]
    return found


def _imports(path: Path) -> Iterator[str]:
    with suppress(SyntaxError):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]


def _values(thing: Any, depth: int, seen: set[int]) -> Iterator[bytes]:
    if isinstance(thing, (*_PLAIN, np.generic)):
        yield repr(thing).encode()
    elif isinstance(thing, Tensor):
        yield (
            thing.detach()
            .to_dense()
            .cpu()
            .flatten()
            .contiguous()
            .view(torch.uint8)
            .numpy()
            .tobytes()
        )
    elif isinstance(thing, np.ndarray):
        yield thing.tobytes()
    elif id(thing) not in seen and depth < _DEEPEST:
        seen.add(id(thing))
        if isinstance(thing, nn.Module):  # However deep a network is, all of it counts.
            inner, depth = list(vars(thing).values()), 0
        elif isinstance(thing, dict | list | tuple):
            inner = list(thing.values() if isinstance(thing, dict) else thing)
        else:
            code = isinstance(thing, type | ModuleType)
            inner = [] if code else list(getattr(thing, "__dict__", {}).values())
        for item in inner:
            yield from _values(item, depth + 1, seen)
