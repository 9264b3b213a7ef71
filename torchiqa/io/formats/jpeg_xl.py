"""JPEG XL. The decoder turns the picture, but tells nothing of its depth, bands or colours."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from torchiqa.io import spaces
from torchiqa.io.formats import libjxl
from torchiqa.io.formats.base import GAIN_MAP, Limit, Samples, Unsupported, full_range
from torchiqa.io.formats.jpeg2000 import boxes

_ALPHA, _SPOT, _BLACK, _MOSAIC = 0, 2, 4, 5
_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_SIDE = ((1, 9), (1, 13), (1, 18), (1, 30))
_SMALL = ((0, 0), (1, 0), (2, 4))
_GREY, _CUSTOM = 1, 2
_WHITES = {1: (0.3127, 0.3290), 10: (1 / 3, 1 / 3), 11: (0.314, 0.351)}


class _Header:
    """The fields of ISO/IEC 18181-1's SizeHeader and ImageMetadata, up to the colour encoding."""

    def __init__(self, stream: bytes) -> None:
        self._rest = int.from_bytes(stream[2:16384], "little")
        self.size, self.depth, self.animated = self._size(), 8, False
        self.extras: list[tuple[int, bool]] = []
        """Each one's type, and whether it is premultiplied alpha."""
        self.orientation, self.is_lossy = 1, True
        self.space: spaces.Space | None = spaces.SRGB
        """``None`` if only libjxl can tell, as for a file with an ICC profile."""
        self.is_grey = False
        if self._bits(1):
            return
        if self._bits(1):
            self._read_presentation()
        self.depth = self._depth()
        self._bits(1)
        self.extras = [self._extra() for _ in range(self._number(*_SMALL, (1, 12)))]
        self.is_lossy = bool(self._bits(1))
        if not self._bits(1):
            self._read_colours()

    def _read_colours(self) -> None:
        has_profile, model = self._bits(1), self._choice()
        self.is_grey, self.space = model == _GREY, None
        if has_profile:
            return
        if model > _GREY:
            raise Unsupported("its colour model is not supported. Save it as grey or RGB")
        white = self._point() if (kind := self._choice()) == _CUSTOM else _WHITES[kind]
        if (kind := 1 if self.is_grey else self._choice()) == _CUSTOM:
            name, points = None, (*self._point(), *self._point(), *self._point())
        else:
            name, points = spaces.PRIMARIES[12 if kind == 11 and white == _WHITES[1] else kind]
        if self._bits(1):
            transfer: Any = 1e7 / self._bits(24)
        else:
            transfer = spaces.TRANSFERS.get(self._choice(), "unknown")
        if self.is_lossy and self.is_grey and white != _WHITES[1]:
            return  # libjxl decodes these to another space than their own.
        self.space = spaces.from_points((*points[:6], *white), transfer, name)

    def _choice(self) -> int:
        return self._number(*_SMALL, (18, 6))

    def _point(self) -> tuple[float, ...]:
        """The sign is in the lowest bit."""
        packed = [self._number((0, 19), (2**19, 19), (2**20, 20), (2**21, 21)) for _ in "xy"]
        return tuple((-(n + 1) // 2 if n % 2 else n // 2) / 1e6 for n in packed)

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

    def _read_presentation(self) -> None:
        self.orientation = self._bits(3) + 1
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
        kind = self._choice()
        self._depth()
        self._number((0, 0), (3, 0), (4, 0), (1, 3))
        self._bits(8 * self._number((0, 0), (0, 4), (16, 5), (48, 10)))  # Its name.
        if kind in (_BLACK, _MOSAIC):
            raise Unsupported("CMYK and raw JPEG XL are not supported. Save it as grey or RGB")
        self._bits(64 * (kind == _SPOT))
        return kind, kind == _ALPHA and bool(self._bits(1))


def read(file: BinaryIO, limit: Limit) -> Samples:
    data = stream = file.read()
    parts = [] if data[0] else list(boxes(data))
    if parts:
        skipped = {b"jxlc": 0, b"jxlp": 4}
        stream = b"".join(box[skipped[kind] :] for kind, box in parts if kind in skipped)
    header = _Header(stream)
    limit(*header.size)
    alphas = [premultiplied for kind, premultiplied in header.extras if kind == _ALPHA]
    if len(header.extras) > len(alphas[:1]):
        raise Unsupported("JPEG XL with extra bands is not supported. Save it as grey or RGB")
    samples = Samples(np.empty(0), any(alphas), space=header.space)
    if header.space is None and header.is_lossy:
        bands = (1 if header.is_grey else 3) + len(alphas)
        samples.icc, *flat = libjxl.decoded(data, bands)
        frames = [frame.reshape(*header.size[::-1], bands) for frame in flat]
        samples.orientation = header.orientation
    else:
        frames = _as_stored(data, header)
        samples.icc = None if header.space else next(libjxl.decoded(data, None))

    def animation() -> Iterator[Samples]:
        return (replace(samples, values=values) for values in frames)

    samples.values, samples.frames, samples.animation = frames[0], len(frames), animation
    samples.notices += [GAIN_MAP] * any(kind == b"jhgm" for kind, _ in parts)
    return samples


def _as_stored(data: bytes, header: _Header) -> list[np.ndarray]:
    import imagecodecs

    values, sizes = imagecodecs.jpegxl_decode(data), (header.size, header.size[::-1])
    frames = []
    for frame in values if header.animated and values.shape[:2] not in sizes else [values]:
        if frame.shape[:2] not in sizes:  # Extra bands come as planes.
            frame = np.moveaxis(frame, 0, -1)
        frames.append(frame if frame.dtype.kind == "f" else full_range(frame, 2**header.depth - 1))
    return frames
