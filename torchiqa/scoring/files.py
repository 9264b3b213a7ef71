"""Score files, format 1.

CSV has the columns ``distorted``, ``reference`` and one per spec. JSON has ``format``,
``version``, ``metrics``, ``rows``, ``mean`` and, if it is from after 0.1.0, ``left_out``: how many
images each mean leaves out. Infinity is the string ``"Infinity"``. TSV and XLSX are laid out as
CSV is.
"""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchiqa.core import summaries
from torchiqa.core.metric import Metric
from torchiqa.io import tables
from torchiqa.scoring.rows import Row

FORMAT, VERSION = "torchiqa-scores", 1
_NO_IMAGE = ("", "mean", "average", "total")
"""In the column of names, these mark a row of units or a summary."""
NAME_COLUMNS = ("distorted", "dist_img", "dist", "image", "name", "file", "filename", "file_name")
REFERENCE_COLUMNS = ("reference", "ref_img", "ref", "original", "source")


def means(rows: Sequence[Row], metrics: Sequence[Metric]) -> dict[str, float]:
    """By spec, over the rows that have a score."""
    found = {}
    for spec, metric in ((metric.spec, metric) for metric in metrics):
        if scored := [row for row in rows if spec in row.scores]:
            ceilings = [row.ceiling if metric._in_decibels else math.inf for row in scored]
            found[spec] = summaries.mean([row.scores[spec] for row in scored], ceilings)
    return found


def ceiling_notices(rows: Sequence[Row], metrics: Sequence[Metric]) -> Iterator[str]:
    for spec, mean in means(rows, [metric for metric in metrics if metric._in_decibels]).items():
        tops = [row.ceiling for row in rows if row.scores.get(spec, 0) > row.ceiling]
        if tops and mean < math.inf:
            yield summaries.ceiling_notice(spec, tops)


def left_out(rows: Sequence[Row], specs: Sequence[str]) -> dict[str, int]:
    return {spec: count for spec in specs if (count := sum(spec not in row.scores for row in rows))}


def plain(value: Any) -> Any:
    """``value`` with nothing in it that strict JSON forbids."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value


def to_json(document: Any) -> str:
    return json.dumps(plain(document), indent=1, allow_nan=False) + "\n"


def _grid(rows: Sequence[Row], specs: Sequence[str]) -> list[list]:
    cells = (
        [*(path and str(path) for path in row.item), *(row.scores.get(spec) for spec in specs)]
        for row in rows
        if row.scores
    )
    return [["distorted", "reference", *specs], *cells]


def workbook(rows: Sequence[Row], specs: Sequence[str]) -> bytes:
    return tables.to_xlsx(_grid(rows, specs))


def format_scores(rows: Sequence[Row], metrics: Sequence[Metric], kind: str) -> str:
    specs = [metric.spec for metric in metrics]
    (header, *cells), mean = _grid(rows, specs), means(rows, metrics)
    if kind in ("csv", "tsv"):
        return tables.to_csv([header, *cells], "," if kind == "csv" else "\t")
    if kind == "json":
        records = [dict(zip(header, row, strict=True)) for row in cells]
        head = {"format": FORMAT, "version": VERSION, "metrics": list(specs)}
        return to_json({**head, "rows": records, "mean": mean, "left_out": left_out(rows, specs)})
    lines: list[list] = [header, *cells, ["mean", "", *map(mean.get, specs)]]
    return aligned([[tables.escaped(row[0], tables.UNPRINTABLE), *row[2:]] for row in lines])


def aligned(lines: Sequence[Sequence[Any]], left: int = 1) -> str:
    """Rows as a plain-text table. The first ``left`` columns are flush left."""
    texts = [
        [f"{c:.6f}" if isinstance(c, float) else "-" if c is None else str(c) for c in line]
        for line in lines
    ]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    padded = (
        (
            c.ljust(w) if i < left else c.rjust(w)
            for i, (c, w) in enumerate(zip(line, widths, strict=True))
        )
        for line in texts
    )
    return "".join("  ".join(line).rstrip() + "\n" for line in padded)


@dataclass
class ScoreFile:
    path: Path
    names: list[str] | None
    """``None`` for a bare list of numbers, which follows a database's own order."""
    columns: dict[str, list[float]]


def read_scores(path: Path) -> ScoreFile:
    """A file from ``torchiqa score``, any table with a name column, or one number per line."""
    if path.suffix.lower() == ".json":
        return _read_json(path)
    if path.suffix.lower() not in (".xlsx", ".xls"):
        try:
            lines = [line for line in tables.read_text(path).splitlines() if line.strip()]
            if numbers := [float(line.replace(",", ".")) for line in lines]:
                return ScoreFile(path, None, {path.stem: numbers})
        except ValueError:
            pass  # It has a header.
    table = tables.read_table(
        path,
        lambda keys: sum(map(bool, keys)) > 1 and any(name in keys for name in NAME_COLUMNS),
        "a column distorted and one per metric",
    )
    names, columns = table.find(NAME_COLUMNS) or 0, {}
    table.rows[:] = [
        row for row in table.rows if row[1][names].lower().rstrip(":") not in _NO_IMAGE
    ]
    for index, heading in enumerate(table.header):
        if index != names and heading and tables.heading_key(heading) not in REFERENCE_COLUMNS:
            filled = [cell for cell in table.texts(index) if not tables.is_missing(cell)]
            if sum(map(tables.is_number, filled)) > len(filled) / 2:
                columns[heading] = table.numbers(index, required=False)
    if not columns:
        raise ValueError(f"{path}: has no column of numbers. Add one per metric.")
    return ScoreFile(path, table.texts(names), columns)


def _read_json(path: Path) -> ScoreFile:
    try:
        document = json.loads(tables.read_text(path))
        if document["version"] > VERSION:
            raise NotImplementedError
        rows = document["rows"]
        columns = {
            spec: [math.nan if row[spec] is None else float(row[spec]) for row in rows]
            for spec in document["metrics"]
        }
        return ScoreFile(path, [row["distorted"] for row in rows], columns)
    except NotImplementedError:
        raise ValueError(f"{path} is from a newer torchiqa. Upgrade to read it.") from None
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a score file from torchiqa score. Use CSV.") from error
