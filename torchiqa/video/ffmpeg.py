"""FFmpeg's scaler, through PyAV, on planes of 16 bits."""

from fractions import Fraction
from typing import Any

import numpy as np

from torchiqa.video.clips import STEPS, dtype_for

SAMPLINGS = {
    steps: f"yuv{name}p16le" for name, steps in STEPS.items() if name in ("420", "422", "444")
}
"""The formats that it has at that depth, by the steps of their chroma."""


def library(purpose: str, otherwise: str) -> Any:
    try:
        import av
    except ImportError as error:
        raise ImportError(f"{purpose}: pip install av. {otherwise}") from error
    return av


def planes_of(picture: Any, bits: int) -> list[np.ndarray]:
    """Views of a planar frame's memory."""
    dtype = dtype_for(bits)
    return [
        np.ndarray(
            (plane.height, plane.width), dtype, plane, strides=(plane.line_size, dtype.itemsize)
        )
        for plane in picture.planes
    ]


def scaled(
    planes: list[np.ndarray],
    steps: tuple[int, int],
    size: tuple[int, int],
    new_steps: tuple[int, int],
) -> list[np.ndarray]:
    """One plane or three, at this size and with these steps of chroma, by ``ffmpeg``'s bicubic."""
    av = library("To scale a clip or its chroma", "Or give two clips of one format.")
    source, target = (SAMPLINGS[s] if len(planes) > 1 else "gray16le" for s in (steps, new_steps))
    height, width = planes[0].shape
    picture = av.VideoFrame(width, height, source)
    for plane, values in zip(planes_of(picture, 16), planes, strict=True):
        plane[:] = values
    graph = av.filter.Graph()
    start = graph.add_buffer(width=width, height=height, format=source, time_base=Fraction(1))
    scale = graph.add("scale", f"{size[0]}:{size[1]}:flags=bicubic+accurate_rnd:threads=1")
    graph.link_nodes(start, scale, graph.add("format", target), graph.add("buffersink")).configure()
    graph.push(picture)
    return [plane.copy() for plane in planes_of(graph.pull(), 16)]
