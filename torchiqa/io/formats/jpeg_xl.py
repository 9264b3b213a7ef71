"""JPEG XL. The decoder turns the picture, but tells neither its depth nor what its bands mean."""

from typing import BinaryIO

import numpy as np

from torchiqa.io.formats.base import Limit, Samples, Unsupported, full_range, with_bands
from torchiqa.io.formats.jpeg2000 import boxes

_ALPHA, _SPOT, _BLACK, _MOSAIC = 0, 2, 4, 5
_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_SIDE = ((1, 9), (1, 13), (1, 18), (1, 30))
_SMALL = ((0, 0), (1, 0), (2, 4))


class _Header:
    """The fields of ISO/IEC 18181-1's SizeHeader and ImageMetadata, up to the extra channels."""

    def __init__(self, stream: bytes) -> None:
        self._rest = int.from_bytes(stream[2:16384], "little")
        self.size, self.depth, self.animated = self._size(), 8, False
        self.extras: list[tuple[int, bool]] = []
        """Each one's type, and whether it is premultiplied alpha."""
        if self._bits(1):
            return
        if self._bits(1):
            self._skip_presentation()
        self.depth = self._depth()
        self._bits(1)
        self.extras = [self._extra() for _ in range(self._number(*_SMALL, (1, 12)))]

    def _bits(self, count: int) -> int:
        self._rest, value = divmod(self._rest, 1 << count)
        return value

    def _number(self, *ways: tuple[int, int]) -> int:
        """Two bits choose an offset, and how many more bits are added to it."""
        offset, count = ways[self._bits(2)]
        return offset + self._bits(count)

    def _size(self) -> tuple[int, int]:
        small = self._bits(1)
        height = 8 * (self._bits(5) + 1) if small else self._number(*_SIDE)
        if ratio := self._bits(3):
            return height * _RATIOS[ratio - 1][0] // _RATIOS[ratio - 1][1], height
        return 8 * (self._bits(5) + 1) if small else self._number(*_SIDE), height

    def _skip_presentation(self) -> None:
        self._bits(3)  # The orientation.
        if self._bits(1):
            self._size()
        if self._bits(1):  # A preview's size.
            counts = (0, 0, 5, 9) if self._bits(1) else (6, 8, 10, 12)
            self._bits(counts[self._bits(2)])
            if not self._bits(3):
                self._bits(counts[self._bits(2)])
        if self._bits(1):
            self.animated = True
            for counts in ((0, 0, 10, 30), (0, 0, 8, 10), (0, 3, 16, 32)):
                self._bits(counts[self._bits(2)])
            self._bits(1)

    def _depth(self) -> int:
        if not self._bits(1):
            return self._number((8, 0), (10, 0), (12, 0), (1, 6))
        depth = self._number((32, 0), (16, 0), (24, 0), (1, 6))
        self._bits(4)  # A float's exponent.
        return depth

    def _extra(self) -> tuple[int, bool]:
        if self._bits(1):
            return _ALPHA, False
        kind = self._number(*_SMALL, (18, 6))
        self._depth()
        self._number((0, 0), (3, 0), (4, 0), (1, 3))
        self._bits(8 * self._number((0, 0), (0, 4), (16, 5), (48, 10)))  # Its name.
        if kind in (_BLACK, _MOSAIC):
            raise Unsupported("CMYK and raw JPEG XL are not supported. Save it as grey or RGB")
        self._bits(64 * (kind == _SPOT))
        return kind, kind == _ALPHA and bool(self._bits(1))


def read(file: BinaryIO, limit: Limit) -> Samples:
    import imagecodecs

    data = stream = file.read()
    if not data[0]:
        skipped = {b"jxlc": 0, b"jxlp": 4}
        stream = b"".join(box[skipped[kind] :] for kind, box in boxes(data) if kind in skipped)
    header = _Header(stream)
    limit(*header.size)
    values, frames = imagecodecs.jpegxl_decode(data), 1
    if header.animated and values.shape[:2] not in (header.size, header.size[::-1]):
        values, frames = values[0], len(values)
    if values.shape[:2] not in (header.size, header.size[::-1]):  # Extra bands come as planes.
        values = np.moveaxis(values, 0, -1)
    if values.dtype.kind != "f":
        values = full_range(values, 2**header.depth - 1)
    values = np.atleast_3d(values)
    alphas = [premultiplied for kind, premultiplied in header.extras if kind == _ALPHA]
    colors = values.shape[2] - len(header.extras)
    if len(header.extras) > len(alphas[:1]):
        raise Unsupported("JPEG XL with extra bands is not supported. Save it as grey or RGB")
    return with_bands(
        values, colors, colors if alphas else None, premultiplied=any(alphas), frames=frames
    )
