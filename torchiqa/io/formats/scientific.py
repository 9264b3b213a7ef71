"""NumPy arrays, Radiance HDR and OpenEXR."""

import io
import re
from typing import Any, BinaryIO

import numpy as np

from torchiqa.io import spaces
from torchiqa.io.formats.base import (
    Limit,
    Samples,
    Unsupported,
    from_extra,
    full_range,
    others_left_out,
    require_unsigned,
)

# Radiance names the order of rows and columns. These are the EXIF orientations that they mean.
_ORDERS = (b"-Y+X", b"-Y-X", b"+Y-X", b"+Y+X", b"+X-Y", b"-X-Y", b"-X+Y", b"+X+Y")


def read_npy(file: BinaryIO, limit: Limit) -> Samples:
    """(H, W), (H, W, C) or (C, H, W), with any leading dimension of 1."""
    headers = np.lib.format
    first = headers.read_magic(file) == (1, 0)
    given, _, dtype = (headers.read_array_header_1_0 if first else headers.read_array_header_2_0)(
        file
    )
    shape = given[1:] if len(given) == 4 and given[0] == 1 else given
    planar = len(shape) == 3 and shape[2] > 4
    if len(shape) not in (2, 3) or (planar and shape[0] > 4) or 0 in shape:
        raise Unsupported(f"an array of shape {given} is not one image. Save it as (H, W, C)")
    require_unsigned(dtype.kind == "i")
    if dtype.kind not in "buf" or dtype.itemsize > 8:
        raise Unsupported(f"{dtype} samples are not supported. Save as uint8, uint16 or floats")
    limit(*shape[planar : planar + 2][::-1])
    file.seek(0)
    values = np.load(file, allow_pickle=False).reshape(shape)
    if dtype.kind != "f":
        values = full_range(values, 1 if dtype.kind == "b" else np.iinfo(dtype).max)
    return Samples(np.moveaxis(values, 0, -1) if planar else values)


def read_radiance(file: BinaryIO, limit: Limit) -> Samples:
    import imagecodecs

    head, _, rest = file.read().partition(b"\n\n")
    line, _, pixels = rest.partition(b"\n")
    if re.search(rb"FORMAT=\s*32-bit_rle_xyze", head):
        raise Unsupported("Radiance's XYZ colour model is not supported. Save it as RGB")
    down, rows, across, columns = line.split()
    limit(int(columns), int(rows))
    plain = b"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n-Y %b +X %b\n" % (rows, columns)
    values = imagecodecs.rgbe_decode(plain + pixels)
    points = re.search(rb"(?m)^PRIMARIES=((?:\s+[\d.]+){8})", head)
    space = _linear(points and points[1].split())
    return Samples(values, orientation=_ORDERS.index(down + across) + 1, space=space)


def _linear(points: Any) -> spaces.Space:
    found = spaces.from_points(tuple(map(float, points or spaces.BT709)), "linear")
    return spaces.LINEAR if found == spaces.LINEAR else found


def read_exr(file: BinaryIO, limit: Limit) -> Samples:
    library = from_extra("OpenEXR", "EXR", "OpenEXR")
    data = file.read()
    header = library.File(io.BytesIO(data), header_only=True).header()
    stored, shown = (np.array(header[key], np.int64) for key in ("dataWindow", "displayWindow"))
    for low, high in (stored, shown):
        limit(*(high - low + 1).tolist())
    image = library.File(io.BytesIO(data), separate_channels=True)
    bands = image.channels()
    colors = [*"RGB"] if bands.keys() >= {*"RGB"} else [n for n in bands if n != "A"]
    if colors != [*"RGB"] and len(colors) != 1:
        raise Unsupported(f"its bands are {', '.join(bands)}, not RGB. Save it as grey or RGB")
    kept = colors + ["A"] * ("A" in bands)
    if any(bands[name].pixels.dtype.kind != "f" for name in kept):
        raise Unsupported("its 32-bit integers have no standard range. Save as floats")
    others = ", ".join(name for name in bands if name not in kept)
    notices = [f"has the extra bands {others}; they are left out."] if others else []
    values = np.dstack([bands[name].pixels for name in kept])
    notices += others_left_out(len(image.parts))
    space = _linear(header.get("chromaticities"))
    return Samples(_displayed(values, stored, shown), True, notices=notices, space=space)


def _displayed(values: np.ndarray, stored: np.ndarray, shown: np.ndarray) -> np.ndarray:
    """Each window is its first and last (x, y). What is shown and not stored is empty."""
    if (stored == shown).all():
        return values
    canvas = np.zeros((*(shown[1] - shown[0] + 1)[::-1], values.shape[2]), values.dtype)
    low, high = np.maximum(stored[0], shown[0]), np.minimum(stored[1], shown[1]) + 1
    if (low < high).all():
        source, target = (
            tuple(map(slice, (low - window[0])[::-1], (high - window[0])[::-1]))
            for window in (stored, shown)
        )
        canvas[target] = values[source]
    return canvas
