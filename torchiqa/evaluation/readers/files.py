"""What the readers share."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.io import loadmat, whosmat

from torchiqa.evaluation.database import Folder
from torchiqa.evaluation.roles import DEVIATIONS
from torchiqa.io import tables
from torchiqa.io.tables.grids import Unreadable

Rated = tuple[re.Match, float, float]
"""An image's name, its rating and its deviation."""


MOST_BYTES, MOST_VALUES = 2**26, 20_000_000
"""For a MATLAB file."""


class MissingFile(ValueError):
    """The message is what is missing."""


def need(folder: Folder, *patterns: str) -> Path:
    if (path := folder.file(*patterns)) is None:
        raise MissingFile(patterns[0])
    return path


def matrices(path: Path, *names: str) -> list[np.ndarray]:
    """A MATLAB file's arrays of these names, or all. Only their values are read."""
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} is over the limit of {MOST_BYTES >> 20} MB for a MATLAB file.")
    try:
        shapes = {name: shape for name, shape, _ in whosmat(path) if name in names or not names}
        if sum(map(math.prod, shapes.values())) <= MOST_VALUES:
            content = loadmat(path, squeeze_me=True, variable_names=list(shapes))
            return [np.atleast_1d(content[name]) for name in names or shapes]
    except Exception as error:  # scipy raises many kinds for a damaged file.
        holding = f", with {' and '.join(names)}" if names else ""
        raise MissingFile(f"a readable {path.name}{holding}") from error
    raise ValueError(f"{path} is over the limit of {MOST_VALUES:,} values for a MATLAB file.")


def rows_of(*columns: np.ndarray | list) -> Iterable[tuple]:
    """Lists from a database's several files, side by side."""
    if len(lengths := sorted({len(column) for column in columns})) > 1:
        raise MissingFile(
            f"lists of one length (they have from {lengths[0]} to {lengths[-1]} rows)"
        )
    return zip(*columns, strict=True)


def names_and_scores(path: Path) -> list[tuple[str, float]]:
    """From a list with those two columns, in either order."""
    table = tables.read_table(path, lambda keys: False, "names and scores", by_content=True)
    names = next(filter(table.holds_images, range(len(table.header))), None)
    if names is None or len(table.header) != 2:
        raise MissingFile(f"a name and a score on each line of {path.name}")
    return list(zip(table.texts(names), table.numbers(1 - names), strict=True))


def rated_names(folder: Folder, pattern: str, score: str = r"[1-5]([.,]\d+)?") -> list[Rated]:
    """From the first table that has both names and scores of these forms, whatever its columns."""
    for path in sorted(folder.files, key=lambda p: "mos" not in p.name.lower()):
        if path.suffix.lower() not in (".xls", ".xlsx", ".csv", ".txt"):
            continue
        found: list[Rated] = []
        for grid in tables.read_grids(path):
            with suppress(*([Unreadable] if grid.separator else [])):  # It may be a readme.
                found += _rated_rows((row for _, row in grid.lines()), pattern, score)
            if found and grid.separator:  # All sheets count, but only one way to split a text.
                break
        if found:
            return found
    raise MissingFile("the table of scores, such as MOS.xls")


def _numbers(cells: list[str], form: str) -> list[float]:
    return [float(cell.replace(",", ".")) for cell in cells if re.fullmatch(form, cell)]


def _rated_rows(grid: Iterable[list[str]], pattern: str, score: str) -> Iterator[Rated]:
    column = spread = None
    for row in grid:
        keys = list(enumerate(map(tables.heading_key, row)))
        column = next((i for i, key in keys if key in ("mos", "dmos")), column)
        spread = next((i for i, key in keys if key in DEVIATIONS), spread)
        if match := next(filter(None, (re.search(pattern, cell, re.I) for cell in row)), None):
            numbers = _numbers(row if column is None else row[column : column + 1], score)
            if len(numbers) > 1:
                raise MissingFile(
                    "a heading MOS over the scores, for several columns could be them"
                )
            cells = [] if spread is None else row[spread : spread + 1]
            if numbers:
                yield match, numbers[0], [*_numbers(cells, r"\d+([.,]\d+)?"), math.nan][0]
