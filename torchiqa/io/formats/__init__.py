"""A reader for each image format. The first bytes of a file choose it, not the name."""

from collections.abc import Callable
from typing import BinaryIO

from torchiqa.io.formats import common, jpeg2000, jpeg_xl, netpbm, pillow, png, scientific, tiff
from torchiqa.io.formats.base import Limit, Samples, Unsupported

_READERS: dict[tuple[bytes, ...], Callable[[BinaryIO, Limit], Samples]] = {
    (b"\x89PNG\r\n\x1a\n",): png.read,
    (b"\xff\xd8\xff",): common.read_jpeg,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): tiff.read,
    (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"): jpeg2000.read,
    (b"\0\0\0\x0cJXL ", b"\xff\x0a"): jpeg_xl.read,
    tuple(b"P%c%c" % (kind, gap) for kind in b"1234567fF" for gap in b" \t\r\n#"): netpbm.read,
    (b"\x93NUMPY",): scientific.read_npy,
    (b"#?RADIANCE", b"#?RGBE"): scientific.read_radiance,
    (b"\x76\x2f\x31\x01",): scientific.read_exr,
}


def read(file: BinaryIO, limit: Limit) -> Samples:
    head = file.read(132)
    file.seek(0)
    for marks, reader in _READERS.items():
        if head.startswith(marks):
            return reader(file, limit)
    brands = head[8 : int.from_bytes(head[:4])] if head[4:8] == b"ftyp" else b""
    if b"avif" in brands or b"avis" in brands:
        return common.read_avif(file, limit)
    if any(brand in brands for brand in (b"hei", b"hev", b"mif1")):
        return common.read_heic(file, limit)
    if head[128:] == b"DICM":
        raise Unsupported("DICOM is not supported. Install pydicom, and save its pixels as .npy")
    return pillow.read(file, limit)
