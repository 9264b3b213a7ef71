"""Read and write memory in *quads*: four neighbouring samples at once, 16 bytes of float32.

Triton does that only where it is promised an *aligned* address, a multiple of the quad's size.
Kernels choose at run time between these functions and a general path, so that one compiled variant
serves every size.
"""

import triton
import triton.language as tl
from torch import Tensor

LANES = tl.constexpr(128)
SPAN = tl.constexpr(2048)
"""Pixels of a plane for one program of a kernel that takes them in order."""
INTERLEAVED = tl.constexpr(3)


def layout(tensor: Tensor) -> int:
    """1 if a row's pixels are adjacent, 3 if three channels alternate along it, and else 0."""
    _, channel, _, step = tensor.stride()
    if step == 1:
        return 1
    return 3 if (tensor.shape[1], channel, step) == (3, 1, 3) else 0


def rows_are_aligned(tensor: Tensor) -> bool:
    """Whether each row is whole quads that start at an aligned address."""
    image, channel, row, step = tensor.stride()
    steps = image | row | tensor.shape[3] | (channel if step == 1 else 0)
    return steps % 4 == 0 and tensor.data_ptr() % (4 * tensor.element_size()) == 0


def spans(pixels: int) -> int:
    """How many programs ``span`` needs for each plane."""
    return -(-(pixels + (3 if pixels % 4 else 0)) // SPAN.value)


@triton.jit
def span(plane, piece, pixels):
    """The piece's first pixel, and whether all its pixels exist.

    Pieces start where a contiguous batch is aligned, so the first may start before the plane.
    """
    first = piece * SPAN - (plane * pixels & 3)
    return first, (first >= 0) & (first + SPAN <= pixels)


@triton.jit
def is_aligned(pointer):
    size: tl.constexpr = pointer.dtype.element_ty.primitive_bitwidth // 2
    return pointer.to(tl.int64) & (size - 1) == 0


@triton.jit
def _addresses(start, offset, quad):
    size: tl.constexpr = start.dtype.element_ty.primitive_bitwidth // 2
    return tl.multiple_of(start + offset, size) + ((quad * 4)[:, None] + tl.arange(0, 4)[None, :])


@triton.jit
def load(start, offset, quad, live):
    """The four samples of each lane's ``quad``, counted from the aligned ``start + offset``."""
    samples = tl.load(_addresses(start, offset, quad), mask=live[:, None])
    even, odd = tl.split(tl.reshape(samples, (LANES, 2, 2)))
    first, third = tl.split(even)
    second, fourth = tl.split(odd)
    return first, second, third, fourth


@triton.jit
def store(start, offset, quad, values, live):
    both = tl.join(tl.join(values[0], values[2]), tl.join(values[1], values[3]))
    tl.store(_addresses(start, offset, quad), tl.reshape(both, (LANES, 4)), mask=live[:, None])


@triton.jit
def load_channels(start, offset, channel, quad, live, LAYOUT: tl.constexpr, CHANNELS: tl.constexpr):
    """A quad of each channel. If they are interleaved, ``quad`` is the first of their three."""
    if LAYOUT == INTERLEAVED:
        r0, g0, b0, r1 = load(start, offset, quad, live)
        g1, b1, r2, g2 = load(start, offset, quad + 1, live)
        b2, r3, g3, b3 = load(start, offset, quad + 2, live)
        return (r0, r1, r2, r3), (g0, g1, g2, g3), (b0, b1, b2, b3)
    else:
        found = ()
        for c in tl.static_range(CHANNELS):
            found = found + (load(start, offset + c * channel, quad, live),)
        return found
