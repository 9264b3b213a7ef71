"""What every format's reader gives, and the steps that they share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import numpy as np

from torchiqa.io.spaces import Space

Limit = Callable[[int, int], None]
"""Called with the width and height before any decoding. It raises if they are too large."""

GAIN_MAP = "has a gain map for HDR displays; its base picture is used."


class Unsupported(Exception):
    """The file is valid, and cannot be scored. The message gives the cause and the cure."""


@dataclass
class Samples:
    """(H, W) or (H, W, C) values on their dtype's full range: grey or RGB, then any alpha."""

    values: np.ndarray
    premultiplied: bool = False
    orientation: int = 1
    """As EXIF numbers it, and not yet applied."""
    frames: int = 1
    icc: bytes | None = None
    notices: list[str] = field(default_factory=list)
    space: Space | None = None
    """What its tags say, other than a profile. It wins over ``icc``."""
    full_range: bool = True
    bits: int | None = None
    """Only if the values fill just so many of their dtype's bits."""
    animation: Callable[[], Iterator["Samples"]] | None = None
    """Gives all the ``frames``, each with its ``time`` in seconds if the file has one."""
    time: float | None = None


def full_range(values: np.ndarray, peak: int) -> np.ndarray:
    """Integers from 0 to ``peak``, stretched to fill uint8, or uint16 if they need it."""
    if peak > 65535:
        raise Unsupported(
            f"its {peak.bit_length()}-bit integers have no standard range. Save as uint16 or floats"
        )
    kind, top = (np.uint8, 255) if peak <= 255 else (np.uint16, 65535)
    if peak == top:
        return values.astype(kind, copy=False)
    return (values * (top / peak)).round().clip(0, top).astype(kind)


def require_unsigned(signed: bool) -> None:
    if signed:
        raise Unsupported("its signed integers have no standard range. Save as uint16 or floats")


def with_bands(values: np.ndarray, colors: int, alpha: int | None, **rest: Any) -> Samples:
    """The first ``colors`` bands and the band ``alpha``. Any others are left out, with a notice."""
    kept = [*range(colors), *([] if alpha is None else [alpha])]
    values = np.atleast_3d(values)
    if extra := values.shape[2] - len(kept):
        notice = f"has {extra} extra band(s) that are neither colour nor alpha; they are left out."
        return Samples(values[..., kept], notices=[notice], **rest)
    return Samples(values, **rest)


def others_left_out(pictures: int) -> list[str]:
    """The notice for a file of several pictures that are not the frames of one animation."""
    return [f"holds {pictures} pictures; only the main one is used."] * (pictures > 1)


def from_extra(module: str, kind: str, package: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise Unsupported(
            f"{kind} is not supported without the extra {kind.lower()}: pip install {package}"
        ) from None
