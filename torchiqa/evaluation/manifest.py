"""Ratings in any CSV or spreadsheet."""

import math
import re
from pathlib import Path

from torchiqa.evaluation.database import Database, Entry
from torchiqa.io.folders import name_key
from torchiqa.io.tables import heading_key, read_table
from torchiqa.scoring.files import NAME_COLUMNS, REFERENCE_COLUMNS

_SCORES = ("score", "mos", "dmos", "rating")
_TYPES = ("type", "dst_type", "distortion", "distortion_type")
_DEVIATIONS = ("deviation", "std", "mos_std", "dmos_std", "sd")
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


def read_manifest(path: Path) -> Database:
    """Columns: distorted, score, and optionally reference, type and deviation.

    A score column called ``mos`` means that high is good, and ``dmos`` that high is bad.
    """
    table = read_table(
        path,
        lambda keys: any(n in keys for n in NAME_COLUMNS) and any(n in keys for n in _SCORES),
        "the columns distorted and score (and reference, type and deviation, if there are any)",
    )
    name, reference, score, kind, deviation = map(
        table.find, (NAME_COLUMNS, REFERENCE_COLUMNS, _SCORES, _TYPES, _DEVIATIONS)
    )
    assert name is not None and score is not None  # The header test has found both.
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
    columns = (
        table.texts(name),
        [None] * count if reference is None else table.texts(reference),
        scores,
        [spellings[text.casefold()] for text in kinds],
        [math.nan] * count if deviation is None else table.numbers(deviation, required=False),
    )
    entries = [
        Entry(*row, paths.find(row[0]), paths.find(row[1])) for row in zip(*columns, strict=True)
    ]
    direction = _DIRECTIONS.get(heading_key(table.header[score]))
    return Database(f"{path.absolute().parent.name}/{path.stem}", entries, direction)
