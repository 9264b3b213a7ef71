"""Where a table starts: below its header, or at its first row if it has none."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from torchiqa.io.tables.cells import heading_key, is_image, is_missing, is_number
from torchiqa.io.tables.grids import Grid, Line, Unreadable, read_grids, require_size
from torchiqa.io.tables.table import Table

_TOP = 50
"""A table starts within so many filled rows."""


class _Start(NamedTuple):
    header: list[str] | None
    line: int
    """The first that may hold data."""


def read_table(
    path: Path,
    is_header: Callable[[list[str]], bool],
    wanted: str,
    sheet: str | None = None,
    *,
    by_content: bool = False,
) -> Table:
    """The table below the row whose ``heading_key``s pass ``is_header``.

    Title rows, empty rows, comments and repeats of the header are passed over. With ``by_content``,
    a file that has no such row is read from its first image's name on, or as a list of numbers,
    under whatever headings it has.
    """
    grids = read_grids(path)
    grids = [g for g in grids if g.sheet == sheet] or [g for g in grids if not g.hidden]
    tops = [(grid, _top(grid)) for grid in grids]
    rules: list[Callable[[list[Line]], _Start | None]] = [lambda top: _at_header(top, is_header)]
    for rule in [*rules, _at_image, _at_list, _at_pattern] if by_content else rules:
        found = [(grid, start) for grid, top in tops if (start := rule(top))]
        if len(sheets := [grid.sheet for grid, _ in found if grid.sheet]) > 1:
            raise ValueError(
                f"{path}: the sheets {', '.join(sheets)} each hold such a table. Save the one that "
                "you mean as a file of its own."
            )
        if found:
            return _below(path, *found[0])
    for grid in grids:
        if grid.separator == ",":
            list(islice(grid.lines(), _TOP))  # An open quote may have swallowed the header.
    if not any(top for _, top in tops):
        raise ValueError(f"{path} is empty: no header row names {wanted}.")
    raise ValueError(f"{path}: no header row names {wanted}. Add one.")


def _top(grid: Grid) -> list[Line]:
    top: list[Line] = []
    # With the wrong separator, good text may not parse. With the right one it is read again.
    with suppress(*([Unreadable] if grid.separator else [])):
        for line in islice(grid.lines(), _TOP):
            top.append(line)
    return top


def _at_header(top: Sequence[Line], is_header: Callable[[list[str]], bool]) -> _Start | None:
    """A title such as "Name, our study" may pass too, so the last before the numbers counts."""
    found = None
    for line, row in top:
        if found and any(map(is_number, row)):
            break
        wider = found is None or len(row) >= len(found.header or [])
        if wider and is_header([heading_key(cell) for cell in row]):
            found = _Start(row, line + 1)
    return found


def _is_comment(row: Sequence[str]) -> bool:
    return row[0].startswith("#") and (len(row) == 1 or not is_image(row[0]))


def _shape(row: Iterable[str]) -> list[bool]:
    return [is_number(cell) for cell in row]


def _at_image(top: Sequence[Line]) -> _Start | None:
    rows = [(line, row) for line, row in top if len(row) > 1 or is_image(row[0])]
    named = (k for k, (_, row) in enumerate(rows) if any(map(is_image, row)))
    if (first := next(named, None)) is None or all(len(row) == 1 for _, row in rows[first:]):
        return None
    # Rows above it may be data too, whose names have no extension.
    while first and not _counts(above := rows[first - 1][1]):
        if _shape(above) != _shape(rows[first][1]) or not any(_shape(above)):
            break
        first -= 1
    return _from(rows, first)


def _at_pattern(top: Sequence[Line]) -> _Start | None:
    """Names with no extension: every row has its words and its numbers in the same places."""
    rows = [(line, row) for line, row in top if not _is_comment(row)]
    shapes = [_shape(row) for _, row in rows]
    if len(rows) < 2 or len(set(shapes[-1])) < 2:
        return None
    first = int(not any(shapes[0]))
    return _from(rows, first) if all(shape == shapes[-1] for shape in shapes[first:]) else None


def _counts(row: Sequence[str]) -> bool:
    """Whether it is the header that pandas gives to unnamed columns."""
    filled = [cell for cell in row if cell]
    return filled == [str(k) for k in range(len(filled))]


def _from(rows: Sequence[Line], first: int) -> _Start:
    line, row = rows[first]
    above = rows[first - 1][1] if first else []
    headed = len(above) >= len(row) and not _counts(above) and not any(_shape(above))
    return _Start(above if headed else None, line)


def _at_list(top: Sequence[Line]) -> _Start | None:
    """One number to a row, under a heading or not."""
    rows = [(line, row) for line, row in top if is_missing(row[0]) or not _is_comment(row)]
    numbers = [len(row) == 1 and (is_number(row[0]) or is_missing(row[0])) for _, row in rows]
    first = int(numbers[:1] == [False])
    if len(rows) <= first or not all(numbers[first:]):
        return None
    header = rows[0][1] if first else None
    if header and (len(header) > 1 or "," in header[0].partition(":")[0]):
        return None  # It heads two columns. Only a spec's options may hold a comma.
    return _Start(header, rows[first][0])


def _below(path: Path, grid: Grid, start: _Start) -> Table:
    rows = [
        (line, row)
        for line, row in grid.lines()
        if line >= start.line and row != start.header and not _is_note(row)
    ]
    if not rows:
        raise ValueError(f"{path}: has a header but no rows.")
    header = start.header or [str(k + 1) for k in range(max(len(row) for _, row in rows))]
    require_size(path, len(rows), len(rows) * len(header))
    for line, row in rows:
        if len(row) > len(header):
            raise ValueError(
                f"{path}, line {line}: has more cells than the header. Give each column a heading, "
                "and put quotes around values that hold the separator, such as decimal commas."
            )
        if len(row) < len(header) and grid.separator == " ":
            raise ValueError(
                f"{path}, line {line}: has {len(row)} cells, where others have {len(header)}. "
                "Spaces divide them, so a name with a space or a gap is ambiguous. Use commas."
            )
        row += [""] * (len(header) - len(row))
    return Table(path, header, rows, start.header is not None, grid.separator, grid.encoding)


def _is_note(row: Sequence[str]) -> bool:
    """A comment among the rows. A name may start with a number sign too."""
    if len(row) == 1 and row[0].startswith("```"):  # It was copied from a page.
        return True
    if not row[0].startswith("#") or is_missing(row[0]):
        return False
    return len(row) == 1 or (row[0].startswith("# ") and not any(map(is_number, row)))
