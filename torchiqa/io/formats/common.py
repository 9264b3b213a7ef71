"""PNG, JPEG, AVIF and HEIC, where Pillow alone would lose depth or miss damage."""

import struct
import zlib
from typing import Any, BinaryIO

import numpy as np

from torchiqa.io.formats import pillow
from torchiqa.io.formats.base import Limit, Samples, Unsupported, from_extra, full_range


def read_png(file: BinaryIO, limit: Limit) -> Samples:
    data = file.read()
    with pillow.opened(file, limit) as image:
        _require_checksums(memoryview(data))
        depth, color_type = data[24:26]
        # Pillow also misses the transparent level of a grey with under 8 bits.
        if depth == 16 or (depth < 8 and color_type == 0 and "transparency" in image.info):
            import imagecodecs

            return pillow.described(image, imagecodecs.png_decode(data))
        return pillow.described(image)


def _require_checksums(data: memoryview) -> None:
    """Pillow checks none once the picture data has begun."""
    at, kind = 8, b""
    while at < len(data) and kind != b"IEND":
        size, kind = struct.unpack_from(">I4s", data, at)
        end = at + 8 + size
        if kind == b"IDAT" and zlib.crc32(data[at + 4 : end]).to_bytes(4) != data[end : end + 4]:
            raise OSError("the checksum of its picture data fails")
        if not kind.isalpha():
            raise OSError("it has a broken chunk, with no checksum")
        at = end + 4


def read_jpeg(file: BinaryIO, limit: Limit) -> Samples:
    data, at = file.read(), 2
    while data[at] == 0xFF and (data[at + 1] >> 4 != 0xC or data[at + 1] in b"\xc4\xc8\xcc"):
        at += 1 if data[at + 1] == 0xFF else 2 + int.from_bytes(data[at + 2 : at + 4])
    if data[at] == 0xFF and data[at + 4] != 8:
        raise Unsupported(f"{data[at + 4]}-bit JPEG is not supported. Save it as PNG or TIFF")
    with pillow.opened(file, limit) as image:
        samples = pillow.described(image)
        _require_whole_jpeg(image, samples.values, data)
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
        if not flags & 0x40:  # high_bitdepth; the next bit is twelve_bit.
            return pillow.described(image)
        import imagecodecs

        values = imagecodecs.avif_decode(data, index=0)
        return pillow.described(image, full_range(values, 4095 if flags & 0x20 else 1023))


def read_heic(file: BinaryIO, limit: Limit) -> Samples:
    """The library turns the picture itself."""
    heif = from_extra("pillow_heif", "HEIC", "pillow-heif").open_heif(
        file, convert_hdr_to_8bit=False, hdr_to_16bit=False
    )
    limit(*heif.size)
    # A copy, since the library frees its memory with the file.
    values = full_range(np.array(heif), 2 ** heif.info["bit_depth"] - 1)
    return Samples(values, heif.premultiplied_alpha, 1, len(heif), heif.info.get("icc_profile"))
