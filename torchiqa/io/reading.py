"""Image files as users have them. ``docs/files.md`` states the rules."""

import hashlib
import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, UnidentifiedImageError
from torch import Tensor

from torchiqa.io import deep
from torchiqa.io.atomic import PathLike

MAX_PIXELS = 250_000_000
_ORIENTATION = 0x0112
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


class ImageError(ValueError):
    """A file that cannot be read as an image. The message names the file."""


@dataclass
class Decoded:
    pixels: Tensor
    notices: list[str] = field(default_factory=list)
    profile: str = "sRGB"


def read_image(path: PathLike, max_pixels: int = MAX_PIXELS) -> Tensor:
    """An image as (1 or 3, H, W), in uint8, uint16 or floats as the file holds it.

    EXIF rotation is applied. Where a rule had to choose, as for transparency, it warns.

    >>> from torchiqa.data import photograph
    >>> read_image(photograph()).shape
    torch.Size([3, 512, 512])
    """
    decoded = decode(path, max_pixels)
    for notice in decoded.notices:
        warnings.warn(notice, stacklevel=2)
    return decoded.pixels


def decode(path: PathLike, max_pixels: int = MAX_PIXELS) -> Decoded:
    path = Path(path)
    try:
        if path.stat().st_size == 0:
            raise ImageError(f"{path}: the file is empty. Copy or save it again.")
        with _own_pixel_limit():
            samples, frames, profile = _samples(path, max_pixels)
    except (ImageError, MemoryError):
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise ImageError(f"{path}: {error.strerror}. Check the path.") from error
    except UnidentifiedImageError as error:
        raise ImageError(f"{path}: damaged, or not an image format that can be read.") from error
    except Exception as error:  # Decoders raise many kinds for a damaged file.
        raise ImageError(f"{path}: damaged ({error}). Copy or save it again.") from error
    notices = [f"{path}: has {frames} frames; only the first is used."] if frames > 1 else []
    if samples.dtype.kind != "f" and samples.dtype not in (np.uint8, np.uint16):
        raise ImageError(f"{path}: {samples.dtype} samples have no standard range. Save as uint16.")
    if samples.ndim != 3 or samples.shape[2] > 4:
        raise ImageError(f"{path}: holds samples of shape {samples.shape}. Save it as grey or RGB.")
    if samples.shape[2] in (2, 4):
        samples, transparent = _on_white(samples)
        if transparent:
            notices.append(f"{path}: has transparency; it is scored as shown on white.")
    planes = np.empty((samples.shape[2], *samples.shape[:2]), samples.dtype.newbyteorder("="))
    for channel, plane in enumerate(planes):
        plane[:] = samples[..., channel]
    return Decoded(torch.from_numpy(planes), notices, profile)


_limit_lock = threading.Lock()
_saved_limits: list[int | None] = []


@contextmanager
def _own_pixel_limit() -> Iterator[None]:
    """Lift Pillow's global limit, which is lower than ours, while any thread is decoding."""
    with _limit_lock:
        _saved_limits.append(Image.MAX_IMAGE_PIXELS)
        Image.MAX_IMAGE_PIXELS = None
    try:
        yield
    finally:
        with _limit_lock:
            Image.MAX_IMAGE_PIXELS = _saved_limits.pop()


def _require_size(path: Path, size: tuple[int, int], max_pixels: int) -> None:
    if size[0] * size[1] > max_pixels:
        raise ImageError(
            f"{path}: {size[0]}×{size[1]} is above the limit of {max_pixels:,} pixels. "
            "Raise it with --max-pixels (max_pixels in Python)."
        )


def _samples(path: Path, max_pixels: int) -> tuple[np.ndarray, int, str]:
    try:
        image = Image.open(path)
    except UnidentifiedImageError:
        with path.open("rb") as file:
            if file.read(4) not in _TIFF_MARKS:
                raise
        _require_size(path, deep.tiff_size(path), max_pixels)
        samples, orientation, frames = deep.read_tiff(path)
        return _upright(samples, orientation), frames, "sRGB"
    with image:
        _require_size(path, image.size, max_pixels)
        frames, profile = getattr(image, "n_frames", 1), _profile_name(image)
        if deep.is_deep(image, path):
            samples = deep.read_deep(image, path)
        else:
            samples = np.asarray(_plain(image))  # Loading turns a TIFF and clears its tag.
            if image.format in ("JPEG", "MPO"):
                _require_whole_jpeg(image, samples, path)
        return _upright(samples, image.getexif().get(_ORIENTATION, 1)), frames, profile


def _plain(image: Any) -> Any:
    if image.mode == "CMYK" and image.info.get("icc_profile"):
        from PIL import ImageCms

        profiles = io.BytesIO(image.info["icc_profile"]), ImageCms.createProfile("sRGB")
        return ImageCms.profileToProfile(image, *profiles, outputMode="RGB")
    if image.mode == "F" or image.mode.startswith("I"):
        return image
    mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    mode += "A" if image.has_transparency_data else ""
    return image if image.mode == mode else image.convert(mode)


def _require_whole_jpeg(image: Any, samples: np.ndarray, path: Path) -> None:
    """Pillow accepts a cut JPEG that still has its end marker, and paints the rest grey."""
    if image.info.get("progressive") or image.mode == "CMYK" or (samples[-1, -1] == 128).all():
        import simplejpeg

        try:
            simplejpeg.decode_jpeg(path.read_bytes(), "CMYK" if image.mode == "CMYK" else "GRAY")
        except ValueError as error:
            if "premature end" in str(error).lower():
                raise OSError("the picture data is truncated") from error


def _profile_name(image: Any) -> str:
    data = image.info.get("icc_profile")
    if not data or image.mode == "CMYK":
        return "sRGB"
    from PIL import ImageCms

    try:
        name = ImageCms.getProfileDescription(io.BytesIO(data)).strip()
    except ImageCms.PyCMSError:
        name = f"unreadable profile {hashlib.sha256(data).hexdigest()[:8]}"
    return "sRGB" if "srgb" in name.lower() else name


def _upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    samples = samples[..., None] if samples.ndim == 2 else samples
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    rows, columns = orientation in (3, 4, 7, 8), orientation in (2, 3, 6, 7)
    return samples[:: -1 if rows else 1, :: -1 if columns else 1]


def _on_white(samples: np.ndarray) -> tuple[np.ndarray, bool]:
    color, alpha = samples[..., :-1], samples[..., -1:]
    peak = 1 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max
    if (alpha == peak).all():
        return color, False
    shown = peak - (peak - color) * (alpha / np.float32(peak))
    return (shown if peak == 1 else shown.round()).astype(samples.dtype), True
