"""Scores computed elsewhere, matched to a list of images by name."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from torchiqa import factory
from torchiqa.io.atomic import PathLike
from torchiqa.io.folders import IMAGE_SUFFIXES, name_key
from torchiqa.io.tables import heading_key, is_missing, is_number
from torchiqa.scoring.cache import Column
from torchiqa.scoring.files import ScoreFile, read_scores

_NOT_METRICS = {"mos", "dmos", "rating", "mos_std", "dmos_std", "deviation", "votes"}
_NOT_METRICS |= {"type", "level", "parameter", "id", "index", "unnamed_0"}


def name_parts(name: str | Path) -> tuple[str, ...]:
    """A path's parts from the last, without case or image extension, however it was written."""
    *folders, last = name_key(str(name)).replace("\\", "/").split("/")
    stem, dot, suffix = last.rpartition(".")
    return (stem if dot + suffix in IMAGE_SUFFIXES else last, *reversed(folders))


class NameIndex:
    """Finds the one name that shares the longest ending with a path."""

    def __init__(self, names: Sequence[str | Path]) -> None:
        self._endings: dict[tuple[str, ...], list[int]] = defaultdict(list)
        self._parts = [name_parts(name) for name in names]
        for index, parts in enumerate(self._parts):
            for length in range(1, len(parts) + 1):
                self._endings[parts[:length]].append(index)

    def matches(self, name: str | Path) -> tuple[list[int], int]:
        """The best matches, and how many parts they share with ``name``."""
        parts = name_parts(name)
        for length in range(len(parts), 0, -1):
            if parts[:length] in self._endings:
                return self._endings[parts[:length]], length
        return [], 0


def direction_of(name: str, stated: Mapping[str, bool]) -> bool | None:
    """As stated, or as the spec that the name is. A file's text never imports code."""
    if name in stated:
        return stated[name]
    metric = factory.create_known(name)
    return None if metric is None else metric.higher_is_better


def match_scores(file: ScoreFile, names: Sequence[str], stated: Mapping[str, bool]) -> list[Column]:
    """The file's columns in the order of ``names``, with NaN where it has no score."""
    _explain_worded(file, stated)
    if file.names is None:
        (count,) = map(len, file.columns.values())
        rows = np.arange(count) if count == len(names) else np.full(len(names), -1)
    else:
        rows = _rows(file, names)
    return [
        Column(name, np.append(values, np.nan)[rows], direction_of(name, stated))
        for name, values in file.columns.items()
        if name in stated or heading_key(name) not in _NOT_METRICS
    ]


def _explain_worded(file: ScoreFile, stated: Mapping[str, bool]) -> None:
    """A column of scores that are mostly words, such as "error", must not vanish."""
    if file.table is None:
        return
    for name, at in file.worded.items():
        texts = set(file.table.texts(at))
        if all(map(is_missing, texts)):
            if name in stated:
                raise ValueError(f"{file.path}: the column {name} is empty. Fill it in.")
        elif direction_of(name, stated) is not None:
            file.table.numbers(at, required=False)  # It names the first cell that is none.
        elif any(map(is_number, texts)) and heading_key(name) not in _NOT_METRICS:
            warnings.warn(
                f"{file.path}: the column {name} is mostly words, so it is taken for no metric.",
                stacklevel=2,
            )


def require_stated(files: Sequence[ScoreFile], stated: Mapping[str, bool]) -> None:
    """Refuse a direction for a column that no file has, which is likely misspelt."""
    headings = [name for file in files for name in (*file.columns, *file.worded)]
    for name in stated:
        if files and name not in headings and factory.create_known(name) is None:
            numeric = dict.fromkeys(name for file in files for name in file.columns)
            raise ValueError(
                f"A direction is given for {name}, but no score file has that column. They have: "
                f"{', '.join(numeric)}."
            )


def _rows(file: ScoreFile, names: Sequence[str]) -> np.ndarray:
    # Each of the file's rows goes to the name that it fits best, so that jpeg/img1 cannot stand
    # in for a missing wn/img1.
    index, rows, depths = NameIndex(names), np.full(len(names), -1), np.zeros(len(names), int)
    strays = []
    for row, name in enumerate(file.names or []):
        found, depth = index.matches(name)
        if not found:
            strays.append(name)
        if len({name_parts(names[i]) for i in found}) > 1:
            if depth < len(name_parts(name)):
                continue
            raise ValueError(
                f"{file.path}: {name} fits several images. Add its folder to the name."
            )
        for i in found:
            if depth == depths[i] and _differ(file, row, rows[i]):
                raise ValueError(f"{file.path}: {names[i]} has two different scores. Keep one.")
            if depth > depths[i]:
                rows[i], depths[i] = row, depth
    unscored = any(row < 0 and not name.isascii() for row, name in zip(rows, names, strict=True))
    if file.table and unscored and (name := next(filter(file.table.may_be_garbled, strays), "")):
        raise ValueError(f"{file.path}: {file.table.garbled(name)}")
    return rows


def _differ(file: ScoreFile, row: int, other: int) -> bool:
    first, second = ([column[k] for column in file.columns.values()] for k in (row, other))
    return not np.array_equal(first, second, equal_nan=True)


def complete_columns(
    paths: Sequence[PathLike], names: Sequence[str], stated: Mapping[str, bool]
) -> list[Column]:
    """The files' columns, each of which must have a score for every name."""
    files = [read_scores(Path(path)) for path in paths]
    require_stated(files, stated)
    columns: dict[str, Column] = {}
    for column in (c for file in files for c in match_scores(file, names, stated)):
        if (gaps := np.isnan(column.scores)).any():
            raise ValueError(
                f"{column.name} has no score for {gaps.sum()} images, such as "
                f"{names[gaps.argmax()]}. Add them."
            )
        if not np.array_equal(columns.setdefault(column.name, column).scores, column.scores):
            raise ValueError(f"Two score files have a column {column.name}. Rename one.")
    return list(columns.values())
