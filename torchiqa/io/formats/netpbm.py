"""The Netpbm family: PBM, PGM and PPM as text or bytes, PAM, and PFM."""

import math
import re
from typing import BinaryIO

import numpy as np

from torchiqa.io.formats.base import Limit, Samples, Unsupported, full_range

_FIELD = re.compile(rb"(?:\s|#[^\r\n]*)*+([^\s#]+)")
_TUPLES = {
    **dict.fromkeys((b"BLACKANDWHITE", b"GRAYSCALE"), 1),
    **dict.fromkeys((b"BLACKANDWHITE_ALPHA", b"GRAYSCALE_ALPHA"), 2),
    b"RGB": 3,
    b"RGB_ALPHA": 4,
}


def read(file: BinaryIO, limit: Limit) -> Samples:
    data = file.read()
    kind = chr(data[1])
    (width, height, channels), peak, at = _pam_header(data) if kind == "7" else _header(data, kind)
    limit(width, height)
    shape = (height, width, channels)
    if kind in "fF":  # The sign of the scale gives the byte order, and rows run upward.
        values = np.frombuffer(data, "<f4" if peak < 0 else ">f4", math.prod(shape), at)
        return Samples(values.reshape(shape)[::-1])
    if kind == "4":
        packed = np.frombuffer(data, np.uint8, height * -(-width // 8), at)
        values = np.unpackbits(packed.reshape(height, -1), 1, width)
    elif kind in "123":
        text = re.sub(rb"#[^\r\n]*", b"", data[at:])
        words = re.findall(rb"\d", text) if kind == "1" else text.split()
        values = np.array(words[: math.prod(shape)], np.int64)
    else:
        values = np.frombuffer(data, ">u2" if peak > 255 else np.uint8, math.prod(shape), at)
    if not 0 < peak >= values.max():
        raise OSError("a sample exceeds the peak that the header states")
    return Samples(full_range((1 - values if kind in "14" else values).reshape(shape), int(peak)))


def _header(data: bytes, kind: str) -> tuple[tuple[int, int, int], float, int]:
    fields, at = [], 2
    for _ in range(2 if kind in "14" else 3):
        if not (found := _FIELD.match(data, at)):
            raise OSError("its header is cut short")
        fields.append(float(found[1]))
        at = found.end()
    width, height, peak = (*fields, 1)[:3]
    return (int(width), int(height), 3 if kind in "36F" else 1), peak, at + 1


def _pam_header(data: bytes) -> tuple[tuple[int, int, int], float, int]:
    end = data.index(b"ENDHDR")
    fields = dict(re.findall(rb"(?m)^\s*([A-Z]+)[ \t]+(\S+)", data[:end]))
    width, height, depth, peak = (
        int(fields[k]) for k in (b"WIDTH", b"HEIGHT", b"DEPTH", b"MAXVAL")
    )
    named = fields.get(b"TUPLTYPE", b"RGB" if depth == 3 else b"GRAYSCALE")
    if _TUPLES.get(named) != depth:
        raise Unsupported(
            f"PAM with {depth} bands of type {named.decode('latin-1')} is not supported. Save it "
            "as grey or RGB"
        )
    return (width, height, depth), peak, data.index(b"\n", end) + 1
