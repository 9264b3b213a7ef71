"""Finding the files that a manifest names."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

from torchiqa.io.folders import find_files, name_key
from torchiqa.io.tables import is_image

_ABSOLUTE = re.compile(r"[A-Za-z]:|[\\/]")
_DEPTH = 3
"""How far below a manifest its images are sought. It may lie in a home folder."""


class Ambiguous(ValueError):
    """A name fits several files, or a file several names."""


def _parts(name: str) -> list[str]:
    return [part for part in re.split(r"[\\/]+", name) if part not in ("", ".")]


class Place:
    """A folder of images: one that was ``given`` for them, or else the manifest's own."""

    def __init__(self, folder: Path, given: bool) -> None:
        self.folder, self.given = folder, given
        self._listings: dict[str, dict[str, str]] = {}

    def direct(self, names: Iterable[str]) -> dict[str, Path]:
        """The files of those names that are paths from the folder."""
        paths = ((name, self._at(name, _parts(name))) for name in dict.fromkeys(names))
        return {name: path for name, path in paths if path}

    def locate(self, names: Iterable[str], flag: str) -> dict[str, Path]:
        """The files of one column's names. ``flag`` is the option that settles a doubt.

        All names are read by the first rule that fits any, so that a missing image is never made
        up for by another of its name.
        """
        listed = {name: parts for name in dict.fromkeys(names) if (parts := _parts(name))}
        return self.direct(listed) or self._below(listed, flag) or self._moved(listed)

    def _below(self, listed: dict[str, list[str]], flag: str) -> dict[str, Path]:
        """Names that are the ends of paths."""
        found = {}
        for name, parts in listed.items():
            if len(paths := self._ending(parts)) > 1:
                raise Ambiguous(
                    f"{name} fits both {paths[0]} and {paths[1]}. Give the right folder with "
                    f"{flag}."
                )
            if paths:
                found[name] = paths[0]
        return found

    def _moved(self, listed: dict[str, list[str]]) -> dict[str, Path]:
        """Names that all start with folders for which a given one stands."""
        levels = zip(*(parts[:-1] for parts in listed.values()), strict=False)
        for start, level in enumerate(levels if self.given else [], 1):
            if len(set(level)) > 1:
                break
            rests = {name: "/".join(parts[start:]) for name, parts in listed.items()}
            if paths := self.direct(rests.values()):
                return {name: paths[rest] for name, rest in rests.items() if rest in paths}
        return {}

    def _at(self, name: str, parts: list[str]) -> Path | None:
        """It may have been typed on Windows, or on another machine."""
        absolute = _ABSOLUTE.match(name)
        if os.path.isfile(os.path.join(self.folder, name)):
            return self.folder / name
        for start in range(len(parts) if absolute else 1):
            if (path := self._walk(parts[start:])) and os.path.isfile(path):
                return Path(path)
        return None

    def _walk(self, parts: list[str]) -> str | None:
        path = str(self.folder)
        for part in parts:
            if path not in self._listings:
                listing = os.listdir(path) if os.path.isdir(path) else []
                self._listings[path] = {name_key(n): n for n in listing} | {n: n for n in listing}
            listed = self._listings[path]
            spelt = part if part == ".." else listed.get(part) or listed.get(name_key(part))
            if spelt is None:
                return None
            path = os.path.join(path, spelt)
        return path

    @cached_property
    def _images(self) -> dict[str, list[Path]]:
        """By their names, with and without the extension."""
        images = defaultdict(list)
        for path in find_files(self.folder, math.inf if self.given else _DEPTH):
            if is_image(path.name):
                images[name_key(path.name)].append(path)
                images[name_key(path.stem)].append(path)
        return images

    def _ending(self, parts: list[str]) -> list[Path]:
        *folders, last = map(name_key, parts)
        paths = self._images.get(last, [])
        if not folders:
            return paths
        ending = "/" + "/".join(folders)
        return [p for p in paths if name_key(p.absolute().parent.as_posix()).endswith(ending)]


def require_apart(distorted: dict[str, Path], references: dict[str, Path]) -> None:
    """Refuse to take one file for two images, such as ``out/a.png`` and ``ref/a.png``."""
    seen: dict[Path, str] = {}
    for name, path in (*distorted.items(), *references.items()):
        if (other := seen.setdefault(path, name)) != name:
            # One may be the other with more folders, or other capitals.
            folders = (reversed(_parts(name_key(n))[:-1]) for n in (name, other))
            if any(a != b and ".." not in (a, b) for a, b in zip(*folders, strict=False)):
                raise Ambiguous(
                    f"{other} and {name} both lead to {path}. Give their folders with --images and "
                    "--references."
                )
