"""A table's columns, as text or as numbers."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from torchiqa.io.tables import cells
from torchiqa.io.tables.grids import Line

_SAMPLE = 200
"""How many rows show what a column holds."""


@dataclass
class Table:
    """The rows below a header, as text, with their line numbers.

    A table that is not ``headed`` has the headings 1, 2 and so on. ``separator`` and ``encoding``
    are empty for a workbook.
    """

    path: Path
    header: list[str]
    rows: list[Line]
    headed: bool = True
    separator: str = ""
    encoding: str = ""

    def find_all(self, names: Iterable[str]) -> list[int]:
        """The columns whose ``heading_key`` is among ``names``, in the order of those."""
        keys = [cells.heading_key(cell) for cell in self.header]
        return [at for name in dict.fromkeys(names) for at, key in enumerate(keys) if key == name]

    def find(self, names: Iterable[str]) -> int | None:
        """The column with the first of ``names`` that is there."""
        for name in names:
            if len(found := self.find_all([name])) > 1:
                raise ValueError(f"{self.path}: two columns are called {name}. Rename one.")
            if found:
                return found[0]
        return None

    def title(self, column: int) -> str:
        """What a message calls a column."""
        return (self.headed and self.header[column]) or f"column {column + 1}"

    def texts(self, column: int) -> list[str]:
        return [row[column] for _, row in self.rows]

    def sample(self, column: int) -> list[str]:
        """Filled cells from all over a column."""
        filled = [row[column] for _, row in self.rows if not cells.is_missing(row[column])]
        return filled[:: len(filled) // _SAMPLE + 1]

    def holds_images(self, column: int) -> bool:
        sample = self.sample(column)
        return 2 * sum(map(cells.is_image, sample)) > len(sample)

    def holds_numbers(self, column: int) -> bool:
        sample = self.sample(column)
        return 2 * sum(map(cells.is_number, sample)) > len(sample)

    def counts_rows(self, column: int) -> bool:
        """Whether it is the first column, and only numbers the rows from 0 or 1."""
        if column or len(self.rows) < 2 or (first := self.rows[0][1][0]) not in ("0", "1"):
            return False
        return all(row[0] == str(k) for k, (_, row) in enumerate(self.rows, int(first)))

    def drop_summaries(self, names: int) -> None:
        """Drop the rows that the column ``names`` shows to be of no image: means and units."""

        def of_an_image(row: list[str]) -> bool:
            if row[names]:
                return not cells.is_summary(row[names])
            filled = any(cells.is_number(cell) or cells.is_image(cell) for cell in row)
            return filled and not any(map(cells.is_summary, row))

        self.rows = [(line, row) for line, row in self.rows if of_an_image(row)]
        if not self.rows:
            raise ValueError(f"{self.path}: has a header but no rows.")

    def may_be_garbled(self, name: str) -> bool:
        """Whether a name that fits nothing may owe that to a wrong guess at the encoding."""
        return bool(self.encoding) and not self.encoding.startswith("utf") and not name.isascii()

    def garbled(self, name: str) -> str:
        return (
            f"{name} fits no image. The table's encoding was taken to be {self.encoding}: if that "
            "garbled the name, save it as a workbook, or in UTF-8 with a byte-order mark."
        )

    def numbers(self, column: int, required: bool = True) -> list[float]:
        """A column's numbers, with a decimal point or comma. Gaps are NaN, if not ``required``."""
        marks = {text: cells.decimal_marks(text) for text in set(self.texts(column))}
        point, values = self._decimal_mark(marks), []
        for line, row in self.rows:
            text, fault = row[column], None
            if cells.is_missing(text):
                fault = "missing. Fill it in, or remove the row" if required else None
            elif not marks[text]:
                fault = f"{text!r}. Make it a plain number"
            elif point is None and _ambiguous(text, marks[text]):
                fault = (
                    f"{text!r}, which is ambiguous: its mark may be for decimals or for thousands. "
                    "Use decimal points, and no thousands marks"
                )
            if fault:
                raise ValueError(f"{self.path}, line {line}: {self.title(column)} is {fault}.")
            own = marks[text] if len(marks[text]) < 2 else point or "."
            values.append(cells.to_number(text, own) if own else math.nan)
        return values

    def _decimal_mark(self, marks: dict[str, str]) -> str | None:
        """The mark by which to read a column's cells such as 1,234, if the table shows it."""
        doubtful = {
            "." if "." in text else "," for text, own in marks.items() if _ambiguous(text, own)
        }
        if len(doubtful) != 1:
            return None
        (mark,) = doubtful
        sure = {own for own in marks.values() if len(own) == 1}
        if not sure:  # The other columns show how its writer spells numbers.
            others = (text for at in range(len(self.header)) for text in self.sample(at))
            sure = {own for own in map(cells.decimal_marks, others) if len(own) == 1}
            sure = sure if len(sure) == 1 else set()
        if sure == {mark}:
            return mark
        if sure:
            # 1,234 beside 850.5 may be a slip of the hand. Beside 1,234.5 it is none.
            grouped = any(mark in text and own == min(sure) for text, own in marks.items())
            return min(sure) if grouped and len(sure) == 1 else None
        whole = any(own and mark not in text for text, own in marks.items())
        return mark if mark == "." or (self.separator == ";" and not whole) else None


def _ambiguous(text: str, marks: str) -> bool:
    return len(marks) == 2 and ("." in text or "," in text)
