"""Rows of image files, with captions."""

from collections.abc import Sequence
from pathlib import Path

import torch.nn.functional as F

from torchiqa.io import reading
from torchiqa.io.writing import to_uint8
from torchiqa.report import figures

_LONGEST = 640


def gallery(rows: Sequence[Sequence[tuple[str, Path]]], size: float = 2.4) -> bytes | None:
    """A JPEG of the rows, or ``None`` if there are none or the images are not here."""
    if not rows or not all(path.is_file() for row in rows for _, path in row):
        return None
    panels = [[_panel(title, path) for title, path in row] for row in rows]
    return figures.to_bytes(figures.panels(panels, size), "jpeg")


def _panel(title: str, path: Path) -> figures.Panel:
    image = to_uint8(reading.decode(path).pixels)
    if (longest := max(image.shape[1:])) > _LONGEST:
        image = F.interpolate(
            image[None], scale_factor=_LONGEST / longest, mode="bilinear", antialias=True
        )[0]
    return figures.Panel(title, image)
