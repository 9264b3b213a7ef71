"""A report: one self-contained page, with its tables as CSV and LaTeX and its data as JSON."""

import base64
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2

import torchiqa
from torchiqa.io.atomic import output_folder, write_atomically
from torchiqa.io.tables import to_csv
from torchiqa.scoring.files import aligned, to_json

VERSION = 1
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "×": r"$\times$",
}


@dataclass
class Table:
    """``key`` names its files."""

    key: str
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    note: str = ""

    def texts(self) -> list[list[str]]:
        return [[shown(cell) for cell in row] for row in self.rows]

    def plain(self) -> str:
        return f"{self.title}\n{aligned([self.header, *self.texts()])}"

    def latex(self) -> str:
        lines = [
            " & ".join("".join(_LATEX.get(c, c) for c in cell) for cell in row) + r" \\"
            for row in (self.header, *self.texts())
        ]
        begin = rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}"
        return "\n".join(
            [begin, r"\hline", lines[0], r"\hline", *lines[1:], r"\hline", r"\end{tabular}", ""]
        )


@dataclass
class Picture:
    title: str
    data: bytes
    note: str = ""

    def source(self) -> str:
        kind = "png" if self.data.startswith(b"\x89PNG") else "jpeg"
        return f"data:image/{kind};base64,{base64.b64encode(self.data).decode()}"


@dataclass
class Report:
    kind: str
    title: str
    notes: list[str] = field(default_factory=list)
    blocks: list[Table | Picture] = field(default_factory=list)

    @property
    def tables(self) -> list[Table]:
        return [block for block in self.blocks if isinstance(block, Table)]

    def html(self) -> str:
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("torchiqa.report", "."), autoescape=True
        )
        template = environment.get_template("page.html")
        return template.render(report=self, shown=shown, version=torchiqa.__version__)

    def write(self, folder: Path | str) -> Path:
        """Write index.html, results.json and each table, and give the page's path."""
        folder, data = output_folder(folder), {}
        for table in self.tables:
            key = re.sub(r"[^\w.-]+", "_", table.key)
            write_atomically(folder / f"{key}.csv", to_csv([table.header, *table.rows]))
            write_atomically(folder / f"{key}.tex", table.latex())
            data[key] = [dict(zip(table.header, row, strict=True)) for row in table.rows]
        head = {"format": f"torchiqa-{self.kind}", "version": VERSION, "notes": self.notes}
        write_atomically(folder / "results.json", to_json({**head, "tables": data}))
        write_atomically(folder / "index.html", self.html())
        return folder / "index.html"


def shown(cell: Any) -> str:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    if isinstance(cell, float):
        return f"{cell:.2e}" if 0 < abs(cell) < 0.001 else f"{cell:.4f}"
    return str(cell)
