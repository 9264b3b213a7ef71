"""Scale a gradient that the forward pass wrote for the mean over the batch.

The device compares the upstream gradient with that presumption, so the host never waits, and the
usual loss touches no pixel here.
"""

import triton.language as tl
from torch import Tensor

from torchiqa.kernels.runtime.cuda import quads
from torchiqa.kernels.runtime.cuda.launch import Real, kernel, pixels
from torchiqa.kernels.runtime.cuda.quads import LANES, SPAN
from torchiqa.kernels.runtime.cuda.reading import divided


@kernel
def _rescale(
    gradient, upstream, upstream_step: tl.int64, channels: tl.int32, spans: tl.int32,
    size: tl.int32, presumed: Real, FLOAT: tl.constexpr,
):  # fmt: skip
    plane, piece = divided(tl.program_id(0), spans)
    factor = tl.load(upstream + divided(plane, channels)[0] * upstream_step)
    if factor != presumed:
        factor /= presumed
        first, whole = quads.span(plane, piece, size)
        start, lane = plane.to(tl.int64) * size + first, tl.arange(0, LANES)
        if whole & quads.is_aligned(gradient + start):
            found = ()
            for part in tl.static_range(SPAN // (4 * LANES)):
                a, b, c, d = quads.load(gradient, start, part * LANES + lane, lane >= 0)
                found = found + ((a * factor, b * factor, c * factor, d * factor),)
            for part in tl.static_range(SPAN // (4 * LANES)):
                quads.store(gradient, start, part * LANES + lane, found[part], lane >= 0)
        else:
            for done in range(0, SPAN, LANES):
                live = (first + done + lane >= 0) & (first + done + lane < size)
                at = gradient + start + done + lane
                tl.store(at, tl.load(at, mask=live) * factor, mask=live)


def rescale(gradient: Tensor, upstream: Tensor) -> Tensor:
    """The gradient for ``upstream``, one number per image, in the same memory."""
    n, channels = gradient.shape[:2]
    size = pixels(gradient)
    spans = quads.spans(size)
    _rescale(
        n * channels * spans, gradient, gradient, upstream, upstream.stride(0), channels, spans,
        size, 1 / n,
    )  # fmt: skip
    return gradient
