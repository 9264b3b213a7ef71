"""Whether a video file is shorter than its container says.

A count of frames or a duration would not tell: edit lists hide frames, and headers miscount them.
"""

import struct
from pathlib import Path
from typing import BinaryIO

_ISO_BOXES = (b"ftyp", b"moov", b"mdat", b"free", b"wide", b"styp")


def is_cut_off(path: Path) -> bool:
    """For MP4 and QuickTime, Matroska and WebM, and AVI. Other containers state no size."""
    with path.open("rb") as file:
        head, size = file.read(12), path.stat().st_size
        file.seek(0)
        if head[4:8] in _ISO_BOXES:
            return _end_of_boxes(file, size) > size
        if head.startswith(b"\x1a\x45\xdf\xa3"):
            file.seek(_end_of_element(file))  # Past the header, to the segment.
            return _end_of_element(file) > size
        stated = int.from_bytes(head[4:8], "little")
        return head.startswith(b"RIFF") and stated < 2**32 - 1 and stated + 8 > size + 1


def _end_of_boxes(file: BinaryIO, size: int) -> int:
    at = 0
    while at + 16 <= size:
        file.seek(at)
        short, kind, long = struct.unpack(">I4sQ", file.read(16))
        if (length := long if short == 1 else short) < 8 or not kind.isalnum():
            return size  # It runs to the end, or a camera has appended data of its own.
        at += length
    return at


def _end_of_element(file: BinaryIO) -> int:
    """Of a Matroska element with a name of four bytes; or 0 if it was written with no size."""
    first = file.read(5)[4:] or b"\xff"
    width = 9 - first[0].bit_length()
    length = int.from_bytes(first + file.read(width - 1)) - (1 << 7 * width)
    return 0 if length == (1 << 7 * width) - 1 else file.tell() + length
