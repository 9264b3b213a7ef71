"""Samples of more than 8 bits, which Pillow would cut to 8 or refuse."""

from pathlib import Path
from typing import Any

import numpy as np


def is_deep(image: Any, path: Path) -> bool:
    if image.format == "PNG":
        return "16" in str(image.tile[0].args)
    if image.format == "TIFF":
        return max(image.tag_v2.get(258, (8,))) > 8
    if image.format == "PPM":
        return image.mode != "F" and _ppm_peak(image) > 255
    return image.format == "JPEG2000"


def _ppm_peak(image: Any) -> int:
    arguments = image.tile[0].args
    if isinstance(arguments, tuple) and image.tile[0].codec_name != "raw":
        return int(arguments[-1])
    return 65535 if "16" in str(arguments) else 255


def read_deep(image: Any, path: Path) -> np.ndarray:
    """(H, W) or (H, W, C) samples of an opened file, before any EXIF rotation."""
    if image.format == "TIFF":
        return read_tiff(path)[0]
    if image.format == "PPM":
        return _read_ppm(image, path)
    import imagecodecs

    if image.format == "PNG":
        return imagecodecs.png_decode(path.read_bytes())
    samples = imagecodecs.jpeg2k_decode(path.read_bytes())
    return _full_range(samples, _jpeg2000_peak(path)) if samples.dtype != np.uint8 else samples


def _jpeg2000_peak(path: Path) -> int:
    data = path.read_bytes()
    depth = data[data.index(b"\xff\x4f\xff\x51") + 42]  # The first component's Ssiz field.
    return 2 ** ((depth & 0x7F) + 1) - 1


def _full_range(samples: np.ndarray, peak: int) -> np.ndarray:
    if peak == 65535:
        return samples.astype(np.uint16)
    return (samples * (65535 / peak)).round().astype(np.uint16)


def _read_ppm(image: Any, path: Path) -> np.ndarray:
    shape = (image.height, image.width, len(image.getbands()))
    data = path.read_bytes()[image.tile[0].offset :]
    if image.tile[0].codec_name == "ppm_plain":
        samples = np.array(data.split(), np.int64)
    else:
        samples = np.frombuffer(data, ">u2", count=int(np.prod(shape)))
    return _full_range(samples.reshape(shape), _ppm_peak(image))


def tiff_size(path: Path) -> tuple[int, int]:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        return tiff.pages.first.imagewidth, tiff.pages.first.imagelength


def read_tiff(path: Path) -> tuple[np.ndarray, int, int]:
    """The first page's samples, its EXIF orientation, and the number of pages."""
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        ends = (
            start + size for start, size in zip(page.dataoffsets, page.databytecounts, strict=True)
        )
        if max(ends) > path.stat().st_size:
            raise OSError("the file is truncated")
        if page.photometric not in (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.RGB):
            raise OSError("deep TIFF must be grey or RGB")
        samples = page.asarray()
        if page.axes.startswith("S"):
            samples = np.moveaxis(samples, 0, -1)
        if samples.dtype == np.uint16:
            samples = _full_range(samples, 2**page.bitspersample - 1)
        return samples, int(page.tags.valueof("Orientation", 1)), len(tiff.pages)
