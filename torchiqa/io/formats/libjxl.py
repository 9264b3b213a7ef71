"""JPEG XL files that carry an ICC profile, through the libjxl that imagecodecs has loaded.

imagecodecs gives no profile. For a lossy file it also gives pixels in another space than the
profile's, without saying so.
"""

import ctypes
from collections.abc import Iterator
from ctypes import byref, c_size_t, c_uint32, c_void_p
from typing import Any

import numpy as np

from torchiqa.io.formats.base import Unsupported

_SUCCESS, _NEEDS_BUFFER, _COLOR_ENCODING, _FULL_IMAGE = 0, 5, 0x100, 0x1000
_OF_THE_PIXELS, _FLOAT = 1, 0


class _PixelFormat(ctypes.Structure):
    _fields_ = (
        ("channels", c_uint32),
        ("type", c_uint32),
        ("order", c_uint32),
        ("align", c_size_t),
    )


def decoded(data: bytes, channels: int | None) -> Iterator[Any]:
    """The pixels' profile; and then with ``channels``, each frame as flat floats, unturned."""
    from imagecodecs import _jpegxl

    library = ctypes.CDLL(_jpegxl.__file__)
    if not hasattr(library, "JxlDecoderCreate"):
        raise Unsupported("JPEG XL with an ICC profile is not supported on this system. Use djxl")
    library.JxlDecoderCreate.restype = c_void_p
    decoder, size = c_void_p(library.JxlDecoderCreate(None)), c_size_t()

    def call(name: str, *arguments: object) -> None:
        if getattr(library, f"JxlDecoder{name}")(decoder, *arguments) != _SUCCESS:
            raise OSError(f"libjxl's {name} failed")

    try:
        call("SubscribeEvents", _COLOR_ENCODING | _FULL_IMAGE * bool(channels))
        call("SetKeepOrientation", 1)
        call("SetInput", data, c_size_t(len(data)))
        while (event := library.JxlDecoderProcessInput(decoder)) != _SUCCESS:
            if event == _COLOR_ENCODING:
                call("GetICCProfileSize", _OF_THE_PIXELS, byref(size))
                call(
                    "GetColorAsICCProfile",
                    _OF_THE_PIXELS,
                    profile := ctypes.create_string_buffer(size.value),
                    size,
                )
                yield profile.raw
            elif event == _NEEDS_BUFFER:
                call(
                    "ImageOutBufferSize", kind := byref(_PixelFormat(channels, _FLOAT)), byref(size)
                )
                frame = np.empty(size.value // 4, np.float32)
                call("SetImageOutBuffer", kind, c_void_p(frame.ctypes.data), size)
            elif event == _FULL_IMAGE:
                yield frame
            else:
                raise OSError("libjxl cannot decode it")
    finally:
        library.JxlDecoderDestroy(decoder)
