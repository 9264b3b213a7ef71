"""Samples of up to 8 bits, in any format that Pillow reads."""

import functools
import io
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from torchiqa.io import spaces
from torchiqa.io.formats.base import Limit, Samples, Unsupported, others_left_out

_ORIENTATION = 0x0112
_ANIMATED = ("GIF", "PNG", "WEBP", "AVIF", "TIFF")
_limit_lock = threading.Lock()
_saved_limits: list[int | None] = []


@contextmanager
def opened(file: BinaryIO, limit: Limit) -> Iterator[Any]:
    """Pillow's global limit is lower than ours, so it is lifted while any thread is decoding.

    Pillow gets a file and not a path, which it would map into memory and then turn wrongly.
    """
    with _limit_lock:
        _saved_limits.append(Image.MAX_IMAGE_PIXELS)
        Image.MAX_IMAGE_PIXELS = None
    try:
        file.seek(0)
        image = Image.open(file)
        limit(*image.size)
        image.reopened = lambda: opened(io.BytesIO(file.getvalue()), limit)  # type: ignore[attr-defined]
        yield image
    finally:
        with _limit_lock:
            Image.MAX_IMAGE_PIXELS = _saved_limits.pop()


def read(file: BinaryIO, limit: Limit) -> Samples:
    with opened(file, limit) as image:
        if image.format == "SGI" and "16" in str(image.tile):
            raise Unsupported("16-bit SGI is not supported. Save it as PNG or TIFF")
        return described(image)


def described(image: Any, values: np.ndarray | None = None) -> Samples:
    """The image's own samples, or these, with what its header says."""
    count = getattr(image, "n_frames", 1)
    if values is None:
        values = np.asarray(plain(image))  # Loading turns a TIFF and clears its tag.
    samples = Samples(values, orientation=image.getexif().get(_ORIENTATION, 1))
    if image.mode != "CMYK":
        samples.icc = image.info.get("icc_profile")
    elif image.info.get("icc_profile"):
        samples.space = spaces.SRGB
    if image.format in _ANIMATED and count > 1:
        hidden = int(getattr(image, "default_image", False))  # For viewers that cannot animate.
        samples.frames = count - hidden
        samples.animation = functools.partial(_frames, image.reopened, range(hidden, count))
    else:
        samples.notices += others_left_out(count)
    return samples


def _frames(reopened: Callable, numbers: range) -> Iterator[Samples]:
    with reopened() as image:
        time = 0.0
        for number in numbers:
            image.seek(number)
            values, orientation = np.asarray(plain(image)), image.getexif().get(_ORIENTATION, 1)
            duration = image.info.get("duration")
            yield Samples(values, orientation=orientation, time=time if duration else None)
            time += (duration or 0) / 1000


def plain(image: Any) -> Any:
    """In grey or RGB, with any alpha."""
    if image.mode == "CMYK" and image.info.get("icc_profile"):
        from PIL import ImageCms

        profiles = io.BytesIO(image.info["icc_profile"]), ImageCms.createProfile("sRGB")
        return ImageCms.profileToProfile(image, *profiles, outputMode="RGB")
    if image.mode == "F" or image.mode.startswith("I"):
        return image
    mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    mode += "A" if image.has_transparency_data else ""
    return image if image.mode == mode else image.convert(mode)


def from_cmyk(values: np.ndarray, icc: bytes | None) -> np.ndarray:
    """RGB from four bands of ink."""
    if not icc:
        peak = 1 if values.dtype.kind == "f" else np.iinfo(values.dtype).max
        rgb = (peak - values[..., :3]) * (1 - values[..., 3:] / peak)
        return (rgb if peak == 1 else rgb.round()).astype(values.dtype)
    if values.dtype != np.uint8:
        raise Unsupported("CMYK with a profile is not supported above 8 bits. Save it as RGB")
    image = Image.frombytes("CMYK", values.shape[1::-1], values.tobytes())
    image.info["icc_profile"] = icc
    return np.asarray(plain(image))
