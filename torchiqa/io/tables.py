"""Tables as people save them, and CSV that a spreadsheet will not run."""

import codecs
import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-")
_NUMBER = re.compile(r"'?[+\-−]?(inf(inity)?|[.,]?\d[\d\s.,]*(e[+\-−]?\d+)?)", re.IGNORECASE)
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
UNPRINTABLE = re.compile("[\0-\x1f\udc80-\udcff]")
_ESCAPE = re.compile(r"\\u(00[01][0-9a-f]|dc[89a-f][0-9a-f])")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})")


def as_text(cell: Any) -> Any:
    """Text that would start a formula gets a leading apostrophe."""
    if isinstance(cell, str) and cell.lstrip("'").startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return "" if cell is None else cell


def escaped(text: str, which: re.Pattern = _NOT_UTF8) -> str:
    r"""What a file cannot hold, such as a name's byte that is not UTF-8, becomes ``\udce9``."""
    return which.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def to_csv(rows: Iterable[Sequence[Any]], delimiter: str = ",") -> str:
    lines = []
    for row in rows:
        # The writer quotes only the line ends that it uses itself, so it is given both.
        csv.writer(buffer := io.StringIO(), delimiter=delimiter).writerow(map(as_text, row))
        lines.append(escaped(buffer.getvalue()[:-2]) + "\n")
    return "".join(lines)


def to_xlsx(rows: Iterable[Sequence[Any]]) -> bytes:
    import openpyxl

    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for i, row in enumerate(rows, 1):
        for j, value in enumerate(row, 1):
            cell = book.worksheets[0].cell(i, j)
            if isinstance(value, str) or (isinstance(value, float) and not math.isfinite(value)):
                cell.value, cell.data_type = escaped(str(value), UNPRINTABLE), "s"
            else:
                cell.value = value
    book.save(buffer)
    return buffer.getvalue()


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_number(cell: str) -> bool:
    """Whether it looks like one, infinity included."""
    return bool(_NUMBER.fullmatch(cell))


def heading_key(cell: str) -> str:
    return re.sub(r"[\W_]+", "_", cell.casefold()).strip("_")


@dataclass
class Table:
    """The rows below a header, as text, with their line numbers."""

    path: Path
    header: list[str]
    rows: list[tuple[int, list[str]]]

    def find(self, names: Iterable[str]) -> int | None:
        """The column with the first of ``names`` that is there."""
        keys = [heading_key(cell) for cell in self.header]
        name = next((name for name in names if name in keys), None)
        if name is not None and keys.count(name) > 1:
            raise ValueError(f"{self.path}: two columns are called {name}. Rename one.")
        return None if name is None else keys.index(name)

    def texts(self, column: int) -> list[str]:
        return [row[column] for _, row in self.rows]

    def numbers(self, column: int, required: bool = True) -> list[float]:
        """A column's numbers, with a decimal point or comma. Gaps are NaN, if not ``required``."""
        cells = [re.sub(r"\s|^'", "", cell).replace("−", "-") for cell in self.texts(column)]
        pointed = any("." in cell for cell in cells)
        values = []
        for (line, _), cell in zip(self.rows, cells, strict=True):
            where = f"{self.path}, line {line}: {self.header[column]}"
            if pointed and _GROUPED.fullmatch(cell):
                raise ValueError(
                    f"{where} is {cell!r}, which is ambiguous. Use no thousands marks."
                )
            try:
                values.append(math.nan if is_missing(cell) else float(cell.replace(",", ".")))
            except ValueError:
                raise ValueError(f"{where} is {cell!r}. Make it a plain number.") from None
            if required and math.isnan(values[-1]):
                raise ValueError(f"{where} is missing. Fill it in, or remove the row.")
        return values


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def read_text(path: Path) -> str:
    return _decode(path.read_bytes()).rstrip("\x1a")


def _cell(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = "" if value is None else str(value).strip()
    text = _ESCAPE.sub(lambda found: chr(int(found[1], 16)), text)
    return text[1:] if text[:1] == "'" and text.lstrip("'").startswith(_FORMULA_STARTS) else text


def read_grids(path: Path) -> dict[str, list[list[str]]]:
    """Each sheet of a workbook, or each way to split a text file, as rows of text."""
    data = path.read_bytes()
    grids: dict[str, Any]
    try:
        if data.startswith(b"PK\x03\x04"):
            import openpyxl

            book = openpyxl.load_workbook(io.BytesIO(data), data_only=True)
            grids = {sheet.title: sheet.iter_rows(values_only=True) for sheet in book.worksheets}
        elif data.startswith(b"\xd0\xcf\x11\xe0"):
            import xlrd

            sheets = xlrd.open_workbook(file_contents=data).sheets()
            grids = {s.name: [s.row_values(i) for i in range(s.nrows)] for s in sheets}
        else:
            lines = io.StringIO(read_text(path), newline="").readlines()
            grids = {m: csv.reader(lines, delimiter=m, skipinitialspace=True) for m in ",;\t|"}
        return {name: [[_cell(c) for c in row] for row in grid] for name, grid in grids.items()}
    except Exception as error:  # Workbook readers raise many kinds.
        raise ValueError(f"{path}: cannot be read as a table ({error}). Save it as CSV.") from error


def read_table(
    path: Path, is_header: Callable[[list[str]], bool], wanted: str, sheet: str | None = None
) -> Table:
    """The table below the first row whose ``heading_key``s pass ``is_header``.

    Title rows, empty rows, comments and repeats of the header are passed over.
    """
    grids = read_grids(path)
    for grid in [grids[sheet]] if sheet in grids else grids.values():
        for start, header in enumerate(grid[:50]):
            if is_header([heading_key(cell) for cell in header]):
                return _below(path, grid, start)
    raise ValueError(f"{path}: no header row names {wanted}. Add one.")


def _below(path: Path, grid: list[list[str]], start: int) -> Table:
    header, rows = grid[start], []
    for line, row in enumerate(grid[start + 1 :], start + 2):
        if not any(row) or row == header or (row[0].startswith("#") and not any(row[1:])):
            continue
        if any(row[len(header) :]):
            raise ValueError(
                f"{path}, line {line}: has more cells than the header. Put quotes around values "
                "that hold the separator, such as decimal commas."
            )
        rows.append((line, row + [""] * (len(header) - len(row))))
    if not rows:
        raise ValueError(f"{path}: has a header but no rows.")
    return Table(path, header, rows)
