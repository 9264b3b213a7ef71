"""JPEG 2000, as a JP2 file or a bare codestream."""

import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from torchiqa.io.formats import pillow
from torchiqa.io.formats.base import (
    Limit,
    Samples,
    Unsupported,
    full_range,
    require_unsigned,
    with_bands,
)

_CMYK, _SRGB, _GREY, _SYCC = 12, 16, 17, 18


def boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The kind and content of each box of an ISO container."""
    at = 0
    while at + 8 <= len(data):
        (size, kind), start = struct.unpack_from(">I4s", data, at), at + 8
        if size == 1:
            size, start = int.from_bytes(data[start : start + 8]), start + 8
        end = max(at + size, start) if size else len(data)
        yield kind, data[start:end]
        at = end


def read(file: BinaryIO, limit: Limit) -> Samples:
    import imagecodecs

    data = file.read()
    outer = {b"jp2c": data} if data[0] else dict(boxes(data))
    header, stream = dict(reversed(list(boxes(outer.get(b"jp2h", b""))))), outer[b"jp2c"]
    right, bottom, left, top = struct.unpack_from(">4I", stream, 8)
    limit(right - left, bottom - top)
    depths = stream[42 : 42 + 3 * int.from_bytes(stream[40:42]) : 3]
    if palette := header.get(b"pclr"):
        depths = palette[3 : 3 + palette[2]]
    require_unsigned(any(depth & 0x80 for depth in depths))
    if len(set(depths)) > 1:
        raise Unsupported("bands of differing depths are not supported. Save it as PNG or TIFF")
    color = header.get(b"colr", b"\0")
    space, icc = (int.from_bytes(color[3:7]), None) if color[0] == 1 else (0, color[3:] or None)
    if space not in (0, _CMYK, _SRGB, _GREY, _SYCC):
        raise Unsupported(f"its colour space ({space}) is not supported. Save it as grey or RGB")
    values = imagecodecs.jpeg2k_decode(data, planar=False)
    values = np.atleast_3d(full_range(values, 2 ** (depths[0] + 1) - 1))
    inked = space == _CMYK or (icc and icc[16:20] == b"CMYK")
    colors = 4 if inked else 1 if space == _GREY or values.shape[2] < 3 else 3
    # The decoder puts the colours first. A band's type is 1 for alpha, and 2 if premultiplied.
    kinds = {
        band: kind for band, kind, _ in struct.iter_unpack(">3H", header.get(b"cdef", b"")[2:])
    }
    extras = [kinds[band] for band in sorted(kinds) if kinds[band]]
    if not kinds and values.shape[2] == colors + 1:
        extras = [1]
    if inked:
        values = np.dstack([pillow.from_cmyk(values[..., :4], icc), values[..., 4:]])
        colors, icc = 3, None
    elif not kinds and space == _GREY and values.shape[2] in (3, 4):  # The label is an oversight.
        colors, extras = 3, [1] * (values.shape[2] - 3)
    alpha = next((colors + k for k, kind in enumerate(extras) if kind in (1, 2)), None)
    return with_bands(values, colors, alpha, premultiplied=2 in extras, icc=icc)
