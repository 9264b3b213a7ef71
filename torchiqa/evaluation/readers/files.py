"""What the readers share."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from torchiqa.evaluation.database import Folder
from torchiqa.evaluation.manifest import DEVIATIONS
from torchiqa.io import tables

Rated = tuple[re.Match, float, float]
"""An image's name, its rating and its deviation."""


class MissingFile(ValueError):
    """The message is what is missing."""


def need(folder: Folder, *patterns: str) -> Path:
    if (path := folder.file(*patterns)) is None:
        raise MissingFile(patterns[0])
    return path


def matrices(path: Path, *names: str) -> list[np.ndarray]:
    try:
        content = loadmat(path, squeeze_me=True)
        return [content[n] for n in names or content if not n.startswith("__")]
    except Exception as error:  # scipy raises many kinds for a damaged file.
        raise MissingFile(f"a readable {path.name}") from error


def rated_names(folder: Folder, pattern: str, score: str = r"[1-5]([.,]\d+)?") -> list[Rated]:
    """From the first table that has both names and scores of these forms, whatever its columns."""
    for path in sorted(folder.files, key=lambda p: "mos" not in p.name.lower()):
        if path.suffix.lower() not in (".xls", ".xlsx", ".csv", ".txt"):
            continue
        grids = list(tables.read_grids(path).values())
        if path.suffix.lower() == ".txt":
            grids.append([line.split() for line in tables.read_text(path).splitlines()])
        if found := [rated for grid in grids for rated in _rated_rows(grid, pattern, score)]:
            return found
    raise MissingFile("the table of scores, such as MOS.xls")


def _numbers(cells: list[str], form: str) -> list[float]:
    return [float(cell.replace(",", ".")) for cell in cells if re.fullmatch(form, cell)]


def _rated_rows(grid: list[list[str]], pattern: str, score: str) -> Iterator[Rated]:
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
