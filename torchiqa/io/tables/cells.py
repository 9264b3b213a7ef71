"""What one cell's text is: a gap, a number, an image's name or a heading."""

import re
import unicodedata

from torchiqa.io.folders import IMAGE_SUFFIXES

_MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "-", "–"])
_SUMMARIES = frozenset(["mean", "average", "avg", "median", "total", "sum", "grand_total"])


def _spelling(point: str, thousands: str) -> re.Pattern:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}'’\s]\d{{3}})+)"
    digits = rf"({whole}([{point}]\d*)?|[{point}]\d+)"
    return re.compile(rf"'?[+\-−]?(inf(inity)?|∞|{digits}(e[+\-−]?\d+)?)", re.IGNORECASE)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
"""By their decimal mark."""
_FOR_FLOAT = {
    point: str.maketrans({point: ".", other: None, "'": None, "’": None, "−": "-", "∞": "inf"})
    for point, other in (".,", ",.")
}


def _narrow(cell: str) -> str:
    """East Asian keyboards type wide signs. ``float`` takes wide digits as they are."""
    return cell if cell.isascii() else cell.translate(str.maketrans("．，＋－", ".,+-"))


def decimal_marks(cell: str) -> str:
    """The marks under which the cell is a number: "." for 1.5, ".," for 1,234, "" for a word."""
    plain = _narrow(cell)
    return "".join(point for point, spelling in _SPELLINGS.items() if spelling.fullmatch(plain))


def to_number(cell: str, point: str) -> float:
    """``point`` is one of the cell's ``decimal_marks``."""
    return float("".join(_narrow(cell).translate(_FOR_FLOAT[point]).split()))


def is_number(cell: str) -> bool:
    """Whether it looks like one, infinity included."""
    return bool(decimal_marks(cell))


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_image(cell: str) -> bool:
    """Whether it ends as an image file's name does."""
    return cell[cell.rfind(".") :].lower() in IMAGE_SUFFIXES


def is_summary(cell: str) -> bool:
    """Whether it labels a row such as the mean of those above."""
    return "." not in cell and heading_key(cell) in _SUMMARIES


def heading_key(cell: str) -> str:
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", cell).casefold()).strip("_")
