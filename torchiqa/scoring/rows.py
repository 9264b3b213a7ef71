"""What goes into scoring, and what comes out."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple


class Item(NamedTuple):
    distorted: Path
    reference: Path | None = None


@dataclass
class Row:
    """One item's scores by spec. A metric that failed has none, and a line in ``problems``."""

    item: Item
    scores: dict[str, float] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    doubtful: bool = False
    """Its values do not fit their range. It is not stored, so that each run says so."""
