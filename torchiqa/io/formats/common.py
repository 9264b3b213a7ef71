"""JPEG, AVIF and HEIC, where Pillow alone would lose depth or tags, or miss damage."""

import re
import struct
from typing import Any, BinaryIO

import numpy as np

from torchiqa.io import spaces
from torchiqa.io.formats import pillow
from torchiqa.io.formats.base import (
    GAIN_MAP,
    Limit,
    Samples,
    Unsupported,
    from_extra,
    full_range,
    others_left_out,
)
from torchiqa.io.formats.jpeg2000 import boxes

_GAIN_MAPS = re.compile(rb"hdr-gain-map|iso:ts:21496|aux:hdrgainmap|\A.{4}ftyp.{8,60}tmap", re.S)
"""How Adobe, ISO and Apple mark one."""


def read_jpeg(file: BinaryIO, limit: Limit) -> Samples:
    data, at = file.read(), 2
    while data[at] == 0xFF and (data[at + 1] >> 4 != 0xC or data[at + 1] in b"\xc4\xc8\xcc"):
        at += 1 if data[at + 1] == 0xFF else 2 + int.from_bytes(data[at + 2 : at + 4])
    if data[at] == 0xFF and data[at + 4] != 8:
        raise Unsupported(f"{data[at + 4]}-bit JPEG is not supported. Save it as PNG or TIFF")
    with pillow.opened(file, limit) as image:
        samples = pillow.described(image)
        _require_whole_jpeg(image, samples.values, data)
        if image.format == "MPO" and _GAIN_MAPS.search(data):
            samples.notices[:] = [GAIN_MAP]
        return samples


def _require_whole_jpeg(image: Any, values: np.ndarray, data: bytes) -> None:
    """Pillow accepts a cut JPEG that still has its end marker, and paints the rest grey."""
    if image.info.get("progressive") or image.mode == "CMYK" or (values[-1, -1] == 128).all():
        import simplejpeg

        try:
            simplejpeg.decode_jpeg(data, "CMYK" if image.mode == "CMYK" else "GRAY")
        except ValueError as error:
            if "premature end" in str(error).lower():
                raise OSError("the picture data is truncated") from error


def read_avif(file: BinaryIO, limit: Limit) -> Samples:
    data = file.read()
    with pillow.opened(file, limit) as image:
        flags = data[data.index(b"av1C") + 6]
        values = None
        if flags & 0x40:  # high_bitdepth; the next bit is twelve_bit.
            import imagecodecs

            values = full_range(
                imagecodecs.avif_decode(data, index=0), 4095 if flags & 0x20 else 1023
            )
        return _with_heif_tags(pillow.described(image, values), data)


def read_heic(file: BinaryIO, limit: Limit) -> Samples:
    """The library turns the picture itself."""
    data = file.read()
    heif = from_extra("pillow_heif", "HEIC", "pillow-heif").open_heif(
        data, convert_hdr_to_8bit=False, hdr_to_16bit=False
    )
    limit(*heif.size)
    # A copy, since the library frees its memory with the file.
    values = full_range(np.array(heif), 2 ** heif.info["bit_depth"] - 1)
    samples = Samples(values, heif.premultiplied_alpha, icc=heif.info.get("icc_profile"))
    samples.notices += others_left_out(len(heif))
    return _with_heif_tags(samples, data)


def _with_heif_tags(samples: Samples, data: bytes) -> Samples:
    """The first ``nclx`` among the properties is the main picture's."""
    head = b"".join(box for kind, box in boxes(data) if kind in (b"meta", b"moov"))
    if not samples.icc and (at := head.find(b"colrnclx")) >= 0:
        primaries, transfer = struct.unpack_from(">HH", head, at + 8)
        samples.space = spaces.from_codes(primaries, transfer)
    if _GAIN_MAPS.search(data[:64] + head):
        samples.notices.append(GAIN_MAP)
    return samples
