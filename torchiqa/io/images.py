"""Image files as users have them. ``docs/scoring.md`` states the rules."""

import hashlib
import io
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from PIL import ImageColor, UnidentifiedImageError
from torch import Tensor

from torchiqa.io import formats
from torchiqa.io.atomic import PathLike
from torchiqa.io.folders import IMAGE_SUFFIXES
from torchiqa.io.formats.base import Samples, Unsupported

MAX_PIXELS = 250_000_000


class ImageError(ValueError):
    """A file that cannot be read as an image. The message names the file."""


@dataclass
class Decoded:
    pixels: Tensor
    notices: list[str] = field(default_factory=list)
    profile: str = "sRGB"
    alpha: str | None = None
    """A digest of the alpha channel in 8 bits, if any pixel is transparent."""


def read_image(path: PathLike, max_pixels: int = MAX_PIXELS, background: str = "white") -> Tensor:
    """An image as (1 or 3, H, W), in uint8, uint16 or floats as the file holds it.

    Its orientation is applied. Where a rule had to choose, as for transparency, it warns.

    Args:
        path: The file.
        max_pixels: Refuse a larger image, from its header.
        background: What shows through transparent parts: a colour's name, or ``#rrggbb``.

    >>> from torchiqa.data import photograph
    >>> read_image(photograph()).shape
    torch.Size([3, 512, 512])
    """
    decoded = decode(path, max_pixels, background)
    for notice in decoded.notices:
        warnings.warn(notice, stacklevel=2)
    return decoded.pixels


def background_levels(background: str) -> tuple[int, ...]:
    """One level for a grey, and three for a colour."""
    try:
        levels = ImageColor.getrgb(background)[:3]
    except (ValueError, TypeError, AttributeError):
        raise ValueError(
            f"The background must be a colour such as black or #808080, not {background!r}."
        ) from None
    return levels[:1] if len(set(levels)) == 1 else levels


def decode(path: PathLike, max_pixels: int = MAX_PIXELS, background: str = "white") -> Decoded:
    path, behind = Path(path), background_levels(background)
    samples = _samples(path, max_pixels)
    notices, values, alpha = samples.notices, _upright(samples), None
    if samples.frames > 1:
        notices.append(f"has {samples.frames} frames; only the first is used.")
    if values.dtype.kind != "f" and values.dtype.newbyteorder("=") not in (np.uint8, np.uint16):
        raise ImageError(f"{path}: {values.dtype} samples have no standard range. Save as uint16.")
    if values.shape[2] in (2, 4):
        values, alpha = _shown(values, behind, samples.premultiplied)
        notices += [f"has transparency; it is scored as shown on {background}."] if alpha else []
    planes = np.empty((values.shape[2], *values.shape[:2]), values.dtype.newbyteorder("="))
    for channel, plane in enumerate(planes):
        plane[:] = values[..., channel]
    notices = [f"{path}: {notice}" for notice in notices]
    return Decoded(torch.from_numpy(planes), notices, _profile_name(samples.icc), alpha)


def _samples(path: Path, max_pixels: int) -> Samples:
    def limit(width: int, height: int) -> None:
        if width * height > max_pixels:
            raise Unsupported(
                f"{width}×{height} is above the limit of {max_pixels:,} pixels. "
                "Raise it with --max-pixels (max_pixels in Python)"
            )

    try:
        if path.stat().st_size == 0:
            raise Unsupported("the file is empty. Copy or save it again")
        with path.open("rb") as file:
            return formats.read(file, limit)
    except MemoryError:
        raise
    except Unsupported as error:
        raise ImageError(f"{path}: {error}.") from None
    except NotImplementedError as error:
        raise ImageError(f"{path}: not supported ({error}). Save it as PNG or TIFF.") from error
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise ImageError(f"{path}: {error.strerror}. Check the path.") from error
    except UnidentifiedImageError as error:
        if path.suffix.lower() in IMAGE_SUFFIXES:
            raise ImageError(f"{path}: damaged, or not the format that its name says.") from error
        raise ImageError(f"{path}: its format is not supported. Save it as PNG or TIFF.") from error
    except Exception as error:  # Decoders raise many kinds for a damaged file.
        raise ImageError(f"{path}: damaged ({error}). Copy or save it again.") from error


def _profile_name(data: bytes | None) -> str:
    if not data:
        return "sRGB"
    from PIL import ImageCms

    try:
        name = ImageCms.getProfileDescription(io.BytesIO(data)).strip()
    except ImageCms.PyCMSError:
        name = f"unreadable profile {hashlib.sha256(data).hexdigest()[:8]}"
    return "sRGB" if "srgb" in name.lower() else name


def _upright(samples: Samples) -> np.ndarray:
    values, orientation = np.atleast_3d(samples.values), samples.orientation
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(0, 1)
    rows, columns = orientation in (3, 4, 7, 8), orientation in (2, 3, 6, 7)
    return values[:: -1 if rows else 1, :: -1 if columns else 1]


def _shown(
    values: np.ndarray, behind: tuple[int, ...], premultiplied: bool
) -> tuple[np.ndarray, str | None]:
    """The colours over the background, and a digest of the alpha unless it is opaque."""
    color, alpha = values[..., :-1], values[..., -1:]
    peak = 1 if values.dtype.kind == "f" else np.iinfo(values.dtype).max
    if (alpha == peak).all():
        return color, None
    share = alpha / np.float32(peak)
    shown = color if premultiplied else color * share
    shown = shown + (1 - share) * (np.array(behind, np.float32) * peak / 255)
    digest = hashlib.sha256((share * 255).round().astype(np.uint8).tobytes()).hexdigest()
    return (shown if peak == 1 else shown.round().clip(0, peak)).astype(values.dtype), digest
