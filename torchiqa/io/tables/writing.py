"""CSV and workbooks whose text a spreadsheet will not run."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
UNPRINTABLE = re.compile("[\0-\x1f\udc80-\udcff]")
_ESCAPE = re.compile(r"\\u(00[01][0-9a-f]|dc[89a-f][0-9a-f])")


def as_text(cell: Any) -> Any:
    """Text that would start a formula gets a leading apostrophe."""
    if isinstance(cell, str) and cell.lstrip("'").startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return "" if cell is None else cell


def escaped(text: str, which: re.Pattern = _NOT_UTF8) -> str:
    r"""What a file cannot hold, such as a name's byte that is not UTF-8, becomes ``\udce9``."""
    return which.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def restored(text: str) -> str:
    """The text that ``as_text`` and ``escaped`` were given."""
    if "\\u" in text:
        text = _ESCAPE.sub(lambda found: chr(int(found[1], 16)), text)
    return text[1:] if text[:1] == "'" and text.lstrip("'").startswith(_FORMULA_STARTS) else text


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
