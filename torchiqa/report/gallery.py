"""Rows of thumbnails with captions, each linked to its full image."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import torch.nn.functional as F

from torchiqa.io import images as image_files
from torchiqa.io.writing import encode, to_uint8
from torchiqa.report.page import Gallery, Thumbnail

_LONGEST = 256


def gallery(title: str, rows: Sequence[Sequence[tuple[str, Path]]], note: str) -> list[Gallery]:
    """One block of the rows; or none, if there are no rows or their images are not here."""
    if not any(rows) or not all(path.is_file() for row in rows for _, path in row):
        return []
    return [Gallery(title, [[_thumbnail(*cell) for cell in row] for row in rows], note)]


def as_png(path: Path) -> bytes:
    """The pixels that the metrics saw, in a form that every browser shows as it is."""
    return encode(to_uint8(image_files.as_seen(image_files.decode(path))), "PNG")


def _thumbnail(caption: str, path: Path) -> Thumbnail:
    image = to_uint8(image_files.as_seen(image_files.decode(path)))
    if (longest := max(image.shape[1:])) > _LONGEST:
        size = [max(round(side * _LONGEST / longest), 1) for side in image.shape[1:]]
        image = F.interpolate(image[None], size, mode="bilinear", antialias=True)[0]
    name = f"full/{hashlib.sha256(path.read_bytes()).hexdigest()[:16]}.png"
    return Thumbnail(caption, encode(image, "PNG"), name, lambda: as_png(path))
