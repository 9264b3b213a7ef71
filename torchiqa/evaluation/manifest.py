"""Ratings in any CSV or spreadsheet."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchiqa.core.checks import require_choice
from torchiqa.evaluation.database import Choices, Database, Entry
from torchiqa.io.folders import name_key
from torchiqa.io.tables import Table, heading_key, is_missing, is_number, read_table
from torchiqa.scoring.files import NAME_COLUMNS, REFERENCE_COLUMNS

DEVIATIONS = ("deviation", "std", "mos_std", "dmos_std", "sd")
_ROLES = {
    "distorted": NAME_COLUMNS,
    "reference": REFERENCE_COLUMNS,
    "score": ("score", "mos", "dmos", "rating"),
    "type": ("type", "dst_type", "distortion", "distortion_type"),
    "level": ("level", "dst_lev"),
    "deviation": DEVIATIONS,
    "votes": ("votes", "observers"),
    "first": ("first", "p0"),
    "second": ("second", "p1"),
    "share": ("share", "judge"),
}
_RATED, _CHOSEN = ("distorted", "score"), ("reference", "first", "second", "share")
_DIRECTIONS = {"mos": True, "dmos": False}


class _Paths:
    """Resolves a manifest's paths, including those typed on Windows or on another machine."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._listings: dict[Path, dict[str, Path]] = {}

    def find(self, name: str | None) -> Path | None:
        if not name:
            return None
        if (self.folder / name).is_file():
            return self.folder / name
        parts = [part for part in re.split(r"[\\/]+", name) if part not in ("", ".")]
        absolute = re.match(r"[A-Za-z]:|[\\/]", name)
        candidates = (self._walk(parts[start:]) for start in range(len(parts) if absolute else 1))
        return next((path for path in candidates if path and path.is_file()), None)

    def _walk(self, parts: list[str]) -> Path | None:
        path: Path | None = self.folder
        for part in parts:
            if path is None or not path.is_dir():
                return None
            if path not in self._listings:
                self._listings[path] = {name_key(p.name): p for p in path.iterdir()}
            path = (
                path / part if (path / part).exists() else self._listings[path].get(name_key(part))
            )
        return path


def _headings(columns: Mapping[str, str]) -> dict[str, tuple[str, ...]]:
    """For each role, the headings to look for."""
    named = {require_choice("column's role", role, _ROLES): h for role, h in columns.items()}
    taken = {heading_key(heading) for heading in named.values()}
    usual = {role: tuple(n for n in names if n not in taken) for role, names in _ROLES.items()}
    return usual | {role: (heading_key(heading),) for role, heading in named.items()}


def _read_choices(path: Path, table: Table, places: dict[str, Any]) -> Choices:
    roles = ("first", "second", "reference")
    *images, references = (table.texts(places[role]) for role in roles)
    shares, paths, entries = table.numbers(places["share"]), _Paths(path.parent), []
    kinds = [""] * len(shares) if places["type"] is None else table.texts(places["type"])
    rows = zip(table.rows, *images, references, shares, kinds, strict=True)
    for (line, _), first, second, reference, share, kind in rows:
        if not (first and second and reference and 0 <= share <= 1):
            raise ValueError(
                f"{path}, line {line}: needs three file names and a share from 0 to 1."
            )
        entries += [
            Entry(name, reference, own, kind, math.nan, paths.find(name), paths.find(reference))
            for name, own in ((first, 1 - share), (second, share))
        ]
    return Choices(f"{path.absolute().parent.name}/{path.stem}", entries, True)


def read_manifest(path: Path, columns: Mapping[str, str] | None = None) -> Database:
    """Columns: distorted, score, and optionally reference, type, level, deviation and votes.

    A score column called ``mos`` means that high is good, and ``dmos`` that high is bad. Choices
    have the columns reference, first, second and share. ``columns`` gives a role another heading.
    """
    headings, given = _headings(columns or {}), [heading_key(h) for h in (columns or {}).values()]

    def has(keys: Sequence[str], roles: Sequence[str]) -> bool:
        return all(set(headings[role]) & set(keys) for role in roles) and set(given) <= set(keys)

    table = read_table(
        path,
        lambda keys: has(keys, _RATED) or has(keys, _CHOSEN),
        "the columns distorted and score (and reference, type and deviation, if there are any)"
        + "".join(f", and {heading}" for heading in (columns or {}).values())
        + " (--column ROLE=HEADING names others)",
    )
    places: dict[str, Any] = {role: table.find(names) for role, names in headings.items()}
    if not has([heading_key(cell) for cell in table.header], _RATED):
        return _read_choices(path, table, places)
    name, reference, score, kind = (
        places[role] for role in ("distorted", "reference", "score", "type")
    )
    count, paths, scores = len(table.rows), _Paths(path.parent), table.numbers(score)
    for (line, row), value in zip(table.rows, scores, strict=True):
        if (
            not row[name]
            or not math.isfinite(value)
            or (reference is not None and not row[reference])
        ):
            raise ValueError(
                f"{path}, line {line}: a file name or a finite score is missing. Fill it in."
            )
    kinds = [""] * count if kind is None else table.texts(kind)
    spellings = {text.casefold(): text for text in reversed(kinds)}  # The first one stands.

    def numbers(role: str) -> list[float]:
        at = places[role]
        words = at is None or not all(is_number(c) or is_missing(c) for c in table.texts(at))
        # A column that was not asked for may hold words, such as the levels low and high.
        unasked = role != "deviation" and not set(headings[role]) & set(given)
        return [math.nan] * count if at is None or (words and unasked) else table.numbers(at, False)

    references = [None] * count if reference is None else table.texts(reference)
    types = [spellings[text.casefold()] for text in kinds]
    rest = map(numbers, ("deviation", "level", "votes"))
    rows = zip(table.texts(name), references, scores, types, *rest, strict=True)
    entries = [Entry._make((*row[:5], *map(paths.find, row[:2]), *row[5:])) for row in rows]
    direction = _DIRECTIONS.get(heading_key(table.header[score]))
    return Database(f"{path.absolute().parent.name}/{path.stem}", entries, direction)
