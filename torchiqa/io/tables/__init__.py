"""Tables as people save them, and tables that are safe to open in a spreadsheet."""

from torchiqa.io.tables.cells import heading_key, is_image, is_missing, is_number
from torchiqa.io.tables.grids import read_grids, read_text
from torchiqa.io.tables.headers import read_table
from torchiqa.io.tables.table import Table
from torchiqa.io.tables.writing import UNPRINTABLE, escaped, to_csv, to_xlsx

__all__ = [
    "UNPRINTABLE",
    "Table",
    "escaped",
    "heading_key",
    "is_image",
    "is_missing",
    "is_number",
    "read_grids",
    "read_table",
    "read_text",
    "to_csv",
    "to_xlsx",
]
