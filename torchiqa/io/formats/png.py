"""PNG, where Pillow alone would lose depth, miss damage, or not rank the colour tags."""

import struct
import zlib
from typing import BinaryIO

import numpy as np

from torchiqa.io import spaces
from torchiqa.io.formats import pillow
from torchiqa.io.formats.base import Limit, Samples


def read(file: BinaryIO, limit: Limit) -> Samples:
    data = file.read()
    with pillow.opened(file, limit) as image:
        chunks, (depth, color_type) = _checked_chunks(memoryview(data)), data[24:26]
        values = None
        # Pillow also misses the transparent level of a grey with under 8 bits.
        if depth == 16 or (depth < 8 and color_type == 0 and "transparency" in image.info):
            import imagecodecs

            values = imagecodecs.png_decode(data)
        samples = pillow.described(image, values)
    samples.space = _space(chunks, samples.icc)
    samples.full_range = chunks.get(b"cICP", b"")[3:4] != b"\0"
    if depth == 16 and (bits := chunks.get(b"sBIT")):
        samples.bits = _unscaled_bits(samples.values, bits[0])
    return samples


def _checked_chunks(data: memoryview) -> dict[bytes, bytes]:
    """The small chunks by their kinds. Pillow checks no checksum once the picture has begun."""
    at, kind, chunks = 8, b"", {}
    while at < len(data) and kind != b"IEND":
        size, kind = struct.unpack_from(">I4s", data, at)
        end = at + 8 + size
        if kind == b"IDAT" and zlib.crc32(data[at + 4 : end]).to_bytes(4) != data[end : end + 4]:
            raise OSError("the checksum of its picture data fails")
        if not kind.isalpha():
            raise OSError("it has a broken chunk, with no checksum")
        if size <= 32:
            chunks[kind] = bytes(data[at + 8 : end])
        at = end + 4
    return chunks


def _space(chunks: dict[bytes, bytes], icc: bytes | None) -> spaces.Space | None:
    """The standard's order: cICP, a profile, sRGB, and then gAMA with cHRM."""
    if len(codes := chunks.get(b"cICP", b"")) == 4 and (
        found := spaces.from_codes(codes[0], codes[1])
    ):
        return found
    if icc and (found := spaces.from_icc(icc)):
        return found
    if b"sRGB" in chunks:
        return spaces.SRGB
    gamma, points = int.from_bytes(chunks.get(b"gAMA", b"")), chunks.get(b"cHRM", b"")
    if not gamma and len(points) != 32:
        return None
    primaries: tuple = spaces.BT709
    if len(points) == 32 and all(numbers := struct.unpack(">8I", points)):
        primaries = tuple(number / 1e5 for number in (*numbers[2:], *numbers[:2]))
    return spaces.from_points(primaries, 1e5 / gamma if gamma else "sRGB")


def _unscaled_bits(values: np.ndarray, bits: int) -> int | None:
    """The standard has fewer bits scaled up to 16. Cameras often leave them as they are."""
    colors = values[..., :-1] if values.ndim == 3 and values.shape[2] in (2, 4) else values
    if not 8 <= bits < 16 or colors.max() >> bits:
        return None
    top = colors.astype(np.int32) >> (16 - bits)
    is_scaled = (colors == top << (16 - bits)) | (abs(colors - top * 65535 / (2**bits - 1)) <= 1)
    return None if is_scaled.all() else bits
