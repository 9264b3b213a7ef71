"""TIFF, by its tags for depth, sample format, colour model, extra samples and orientation."""

import functools
import io
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from torchiqa.io.formats import pillow
from torchiqa.io.formats.base import (
    Limit,
    Samples,
    Unsupported,
    full_range,
    others_left_out,
    require_unsigned,
    with_bands,
)

_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _CMYK, _YCBCR, _LAB = 0, 1, 2, 3, 5, 6, 8
_COLORS = {_WHITE_IS_ZERO: 1, _GREY: 1, _RGB: 3, _PALETTE: 1, _CMYK: 4}
_PREMULTIPLIED, _STRAIGHT = 1, 2


def read(file: BinaryIO, limit: Limit) -> Samples:
    import tifffile

    data = file.read()
    with tifffile.TiffFile(io.BytesIO(data)) as tiff:
        page = tiff.pages.first
        limit(page.imagewidth, page.imagelength)
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > len(data):
            raise OSError("the file is truncated")
        if page.photometric in (_YCBCR, _LAB) and page.bitspersample == 8:
            return pillow.read(file, limit)
        _require_supported(page)
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:
            return pillow.read(file, limit)  # Such as a fax's compression.
        samples = _samples(page)
        pages = [p for p in tiff.pages if not getattr(p, "is_reduced", False)]
        alike = [p.index for p in pages if (p.shape, p.dtype) == (page.shape, page.dtype)]
        if len(alike) == len(pages) > 1:
            samples.frames, samples.animation = len(alike), functools.partial(_pages, data, alike)
        else:
            samples.notices += others_left_out(len(pages))
        return samples


def _pages(data: bytes, numbers: list[int]) -> Iterator[Samples]:
    import tifffile

    with tifffile.TiffFile(io.BytesIO(data)) as tiff:
        for number in numbers:
            yield _samples(tiff.pages.get(number))


def _require_supported(page: Any) -> None:
    require_unsigned(page.sampleformat == 2)
    cause = None
    if page.photometric not in _COLORS:
        cause = f"the colour model {getattr(page.photometric, 'name', page.photometric)}"
    elif page.sampleformat > 4:
        cause = "complex samples"
    elif page.imagedepth > 1:
        cause = "a volume"
    elif not isinstance(page.bitspersample, int):
        cause = "bands of differing depths"
    if cause:
        raise Unsupported(f"TIFF with {cause} is not supported. Save it as grey or RGB")


def _samples(page: Any) -> Samples:
    values, icc = page.asarray(), page.tags.valueof("InterColorProfile")
    values = np.moveaxis(values, 0, -1) if page.axes.startswith("S") else np.atleast_3d(values)
    colors, model, notices = _COLORS[page.photometric], page.photometric, []
    kinds = [*page.extrasamples]
    if model == _RGB and values.shape[2] == 4 and not kinds:
        kinds = [_STRAIGHT]
    alpha = next((colors + k for k, kind in enumerate(kinds) if kind), None)
    if model == _PALETTE:
        table = page.colormap.T
        # Writers widen an 8-bit palette by 256 or by 257, and a few do not at all.
        shallow = (table % 257 == 0).all() or (table % 256 == 0).all()
        table = (table >> 8 if shallow else table).astype(
            np.uint8 if shallow or table.max() < 256 else np.uint16
        )
        rest = values[..., 1:] * (np.iinfo(table.dtype).max / (2**page.bitspersample - 1))
        values = np.dstack([table[values[..., 0].astype(np.intp)], rest.astype(table.dtype)])
    elif values.dtype.kind != "f":
        values = full_range(values, 2**page.bitspersample - 1)
    premultiplied = alpha is not None and kinds[alpha - colors] == _PREMULTIPLIED
    if premultiplied and model in (_WHITE_IS_ZERO, _CMYK):
        raise Unsupported("premultiplied alpha is supported only with grey or RGB. Save it as RGB")
    if model == _WHITE_IS_ZERO:
        values[..., 0] = 1 - values[..., 0] if values.dtype.kind == "f" else ~values[..., 0]
    elif model == _CMYK:
        values, icc = np.dstack([pillow.from_cmyk(values[..., :4], icc), values[..., 4:]]), None
    elif model == _GREY and (bands := alpha or values.shape[2]) > 2:
        if bands > 3:
            raise Unsupported(f"it has {bands} bands, and names no colours. Save it as grey or RGB")
        notices.append("has three bands and names no colours; they are taken for RGB.")
        colors = 3
    if model in (_PALETTE, _CMYK):
        colors, alpha = 3, alpha and alpha + 3 - colors
    samples = with_bands(values, colors, alpha, premultiplied=premultiplied, icc=icc)
    samples.notices += notices
    samples.orientation = int(page.tags.valueof("Orientation", 1))
    return samples
