"""From a file to rows of text, within limits on its size. Nothing in a file is ever run."""

import csv
import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from torchiqa.io.tables.writing import restored

MOST_BYTES, MOST_ROWS, MOST_CELLS, MOST_IN_LINE = 2**28, 2_000_000, 20_000_000, 1_000_000
MOST_PACKING = 100
"""How many times smaller a large workbook may be than its content. Real ones reach about 20."""

# Offered every encoding, the library takes most Western and Russian file names for others.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252", "cp1251"]
_ENCODINGS += ["cp932", "gb18030", "cp949", "cp950"]
_OTHER_FORMATS: tuple[str, ...] = (
    ".pkl",
    ".pickle",
    ".pt",
    ".pth",
    ".npy",
    ".npz",
    ".mat",
    ".h5",
    ".parquet",
)
_OTHER_FORMATS += (".ods", ".numbers", ".json", ".zip", ".gz")
_SEPARATORS = "\t;|, "

Line = tuple[int, list[str]]
"""A row's number in its file, and its cells up to the last that is filled."""


class Grid(NamedTuple):
    """A workbook's sheet, or one way to split a text file. ``lines`` reads it anew, lazily."""

    lines: Callable[[], Iterator[Line]]
    sheet: str = ""
    hidden: bool = False
    separator: str = ""
    encoding: str = ""


class TooLarge(ValueError):
    def __init__(self, path: Path, limit: str) -> None:
        super().__init__(f"{path} is over the limit of {limit}. Keep only the part that is needed.")


class Unreadable(ValueError):
    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(f"{path}: cannot be read as a table ({cause}). Save it as CSV, in UTF-8.")


def require_size(path: Path, rows: int, cells: int) -> None:
    if rows > MOST_ROWS:
        raise TooLarge(path, f"{MOST_ROWS:,} rows for a table")
    if cells > MOST_CELLS:
        raise TooLarge(path, f"{MOST_CELLS:,} cells for a table")


def _read_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise TooLarge(path, f"{MOST_BYTES >> 20} MB")
    return data


def _decoded(path: Path, data: bytes) -> Any:
    import charset_normalizer

    if (text := charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS).best()) is None:
        raise ValueError(f"{path} is not text in an encoding that is known. Save it in UTF-8.")
    return text


def read_text(path: Path) -> str:
    return str(_decoded(path, _read_bytes(path)))


def read_grids(path: Path) -> list[Grid]:
    """A workbook is known by its content, whatever its name."""
    if path.suffix.lower() in _OTHER_FORMATS:
        raise Unreadable(path, f"{path.suffix} files are not opened")
    data = _read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        with _opening(path):
            return _xlsx_sheets(path, data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        with _opening(path):
            return _xls_sheets(path, data)
    decoded = _decoded(path, data)
    text = str(decoded).rstrip("\x1a")  # DOS ends a file with that.
    count = max(text.count("\n"), text.count("\r"))
    require_size(path, count, count + max(map(text.count, _SEPARATORS.strip(" "))))
    lines = io.StringIO(text, newline="").readlines()
    if max(map(len, lines), default=0) > MOST_IN_LINE:
        raise TooLarge(path, f"{MOST_IN_LINE:,} characters for a line")
    return [
        Grid(partial(_split, path, lines, mark), separator=mark, encoding=decoded.encoding)
        for mark in _SEPARATORS
    ]


def _split(path: Path, lines: Iterable[str], separator: str) -> Iterator[Line]:
    ended = False

    def feed() -> Iterator[str]:
        nonlocal ended
        for line in lines:
            # NumPy writes a header after a number sign.
            yield line.replace("\t", " ").removeprefix("# ") if separator == " " else line
        ended = True

    def rows() -> Iterator[tuple[int, list[str]]]:
        reader, start = csv.reader(feed(), delimiter=separator, skipinitialspace=True), 1
        try:
            for row in reader:
                if ended:
                    raise Unreadable(path, f"a quote on line {start} is never closed")
                yield start, row
                start = reader.line_num + 1
        except csv.Error as error:
            raise Unreadable(path, f"line {start} is too long, or has an open quote") from error

    return _filled(path, rows())


def _filled(path: Path, rows: Iterable[tuple[int, Any]]) -> Iterator[Line]:
    """The rows that hold something. Empty cells count to the limit, for they take time too."""
    count = 0
    for number, row in rows:
        count += len(row)
        require_size(path, number, count)
        if row.count(None) < len(row):
            cells = [_text(value) for value in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield number, cells


def _text(value: Any) -> str:
    if isinstance(value, str):
        return restored(value.strip())
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    try:
        yield
    except TooLarge:
        raise
    except Exception as error:  # Workbook readers raise many kinds.
        raise Unreadable(path, error) from error


def _xlsx_sheets(path: Path, data: bytes) -> list[Grid]:
    import openpyxl

    parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
    unpacked = sum(part.file_size for part in parts)
    if unpacked > MOST_BYTES:
        raise TooLarge(path, f"{MOST_BYTES >> 20} MB for a workbook, unpacked")
    if unpacked > max(2**22, MOST_PACKING * len(data)):
        raise TooLarge(path, f"{MOST_PACKING} to 1 for a workbook's compression")
    with warnings.catch_warnings():  # They are of styles and the like, which are not read.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=True, keep_links=False
        )

    def lines(sheet: Any) -> Iterator[Line]:
        sheet.reset_dimensions()  # The size that a sheet states may be too small, or vast.
        with _opening(path):
            yield from _filled(path, enumerate(sheet.iter_rows(values_only=True), 1))

    return [Grid(partial(lines, s), s.title, s.sheet_state != "visible") for s in book.worksheets]


def _xls_sheets(path: Path, data: bytes) -> list[Grid]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, ragged_rows=True, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        """The format keeps errors and dates as numbers."""
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return cell.value

    def lines(sheet: Any) -> Iterator[Line]:
        with _opening(path):
            yield from _filled(path, enumerate(([*map(value, r)] for r in sheet.get_rows()), 1))

    return [Grid(partial(lines, s), s.name, bool(s.visibility)) for s in book.sheets()]
