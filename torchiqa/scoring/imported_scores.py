"""Scores computed elsewhere, matched to a list of images by name."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from torchiqa import factory
from torchiqa.io.atomic import PathLike
from torchiqa.io.folders import IMAGE_SUFFIXES, name_key
from torchiqa.io.tables import heading_key
from torchiqa.scoring.cache import Column
from torchiqa.scoring.files import ScoreFile, read_scores

_NOT_METRICS = {
    "mos",
    "dmos",
    "mos_std",
    "dmos_std",
    "type",
    "level",
    "deviation",
    "parameter",
    "rating",
}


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
    if file.names is None:
        (count,) = map(len, file.columns.values())
        rows = np.arange(count) if count == len(names) else np.full(len(names), -1)
    else:
        rows = _rows(file, names)
    return [
        Column(name, np.append(values, np.nan)[rows], direction_of(name, stated))
        for name, values in file.columns.items()
        if heading_key(name) not in _NOT_METRICS
    ]


def _rows(file: ScoreFile, names: Sequence[str]) -> np.ndarray:
    # Each of the file's rows goes to the name that it fits best, so that jpeg/img1 cannot stand
    # in for a missing wn/img1.
    index, rows, depths = NameIndex(names), np.full(len(names), -1), np.zeros(len(names), int)
    for row, name in enumerate(file.names or []):
        found, depth = index.matches(name)
        if len({name_parts(names[i]) for i in found}) > 1:
            if depth < len(name_parts(name)):
                continue
            raise ValueError(
                f"{file.path}: {name} fits several images. Add its folder to the name."
            )
        for i in found:
            if depth == depths[i] and any(c[row] != c[rows[i]] for c in file.columns.values()):
                raise ValueError(f"{file.path}: {names[i]} has two different scores. Keep one.")
            if depth > depths[i]:
                rows[i], depths[i] = row, depth
    return rows


def complete_columns(
    paths: Sequence[PathLike], names: Sequence[str], stated: Mapping[str, bool]
) -> list[Column]:
    """The files' columns, each of which must have a score for every name."""
    columns = [c for path in paths for c in match_scores(read_scores(Path(path)), names, stated)]
    for column in columns:
        if (gaps := np.isnan(column.scores)).any():
            raise ValueError(
                f"{column.name} has no score for {gaps.sum()} images, such as "
                f"{names[gaps.argmax()]}. Add them."
            )
    return columns
