"""Public databases, known by their images' names in a table that someone else has made."""

import re
from collections.abc import Sequence
from typing import NamedTuple


class Familiar(NamedTuple):
    """``pattern`` fits the end of each name, and ``reference`` makes the reference's name of it."""

    title: str
    pattern: str
    higher_is_better: bool
    reference: str | None = None

    def match(self, name: str) -> re.Match | None:
        return re.search(rf"(?:^|[\\/]){self.pattern}$", name, re.IGNORECASE)

    def reference_of(self, name: str) -> str | None:
        match = self.match(name)
        return match.expand(self.reference) if match and self.reference else None


_FAMILIAR = (
    Familiar("KADID-10k", r"(I\d\d)_\d\d_0[1-5]\.png", True, r"\1.png"),
    Familiar("TID", r"(I\d\d)_\d\d_[1-5]\.bmp", True, r"\1.bmp"),
    Familiar("PIPAL", r"(A\d{4})_\d\d_\d{2,3}\.bmp", True, r"\1.bmp"),
    Familiar(
        "CSIQ", r"(\w+)\.(awgn|blur|contrast|fnoise|jpeg|jpeg2000)\.\d\.png", False, r"\1.png"
    ),
    Familiar("LIVE", r"(jp2k|jpeg|wn|gblur|fastfading)[\\/]img\d+(\.bmp)?", False),
)


def familiar(names: Sequence[str]) -> Familiar | None:
    """The database that all of ``names`` are from."""
    return next((known for known in _FAMILIAR if all(map(known.match, names))), None)
