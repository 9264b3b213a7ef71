"""Finish a gradient that a kernel wrote during its forward pass.

The true gradient is that one times the *upstream* gradient, which autograd only gives later. The
kernel presumes the upstream gradient of a mean over the batch, so most losses need no scaling here.
The device itself makes that comparison, so the host never waits.
"""

import triton.language as tl
from torch import Tensor

from torchiqa.kernels.runtime.cuda import quads
from torchiqa.kernels.runtime.cuda.indexing import divided
from torchiqa.kernels.runtime.cuda.launch import Real, kernel, pixels
from torchiqa.kernels.runtime.cuda.quads import LANES, SPAN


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
    """The gradient, in the same memory, for the ``upstream`` of each image or of their mean."""
    n, channels = gradient.shape[:2]
    size = pixels(gradient)
    spans, step = quads.spans(size), upstream.stride(0) if upstream.dim() else 0
    _rescale(
        n * channels * spans, gradient, gradient, upstream, step, channels, spans, size,
        1 / upstream.numel(),
    )  # fmt: skip
    return gradient
