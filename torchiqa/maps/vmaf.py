"""The local terms of VMAF's features, as in libvmaf's floating-point code.

They descend from VIF and ADM, but their borders, weights and rules are libvmaf's own.
"""

import math

import torch
from torch import Tensor

from torchiqa.core import filters, safe
from torchiqa.core.fusion import on_pixels

WINDOWS = [filters.separable(filters.gaussian(side, side / 5)) for side in (17, 9, 5, 3)]
_MOTION = filters.separable(filters.gaussian(5, 1))
_MASK = filters.Stencil(tuple(tuple(n / 30 for n in (1, middle, 1)) for middle in (1, 2, 1)))
SENSITIVITY = (
    (0.0173815342, 0.0173815342, 0.0058906866),
    (0.0319848145, 0.0319848145, 0.0142990667),
    (0.0433726647, 0.0433726647, 0.0243969129),
    (0.0456734100, 0.0456734100, 0.0313127351),
)
"""Of each level's bands: Watson's thresholds for 1080 lines, seen from three picture heights."""
_NOISE = 8 * safe.NOISE
"""Each level of the wavelet doubles the values, and their rounding errors."""
_ALIGNED = math.cos(math.radians(1)) ** 2


@on_pixels
def information(d: Tensor, r: Tensor, window: filters.Stencil, limit: float, loss: bool) -> Tensor:
    """The bits that pass and the bits that are sent. In the loss, equal images pass them all."""
    centred, gap = r - 128, d - r
    terms = torch.cat([centred, gap, centred.square(), gap.square(), centred * gap], 1)
    mean, mean_gap, power, gap_power, joint = filters.correlate(terms, window, "reflect").split(
        1, 1
    )
    variance, error = (power - mean.square()).relu(), gap_power - mean_gap.square()
    joint = joint - mean * mean_gap
    flat, added = variance < 2, 2 * joint + error
    slope = joint / variance.clamp(min=1)
    noise = torch.where(slope > -1, error - slope * joint, variance + added).relu()
    signal = safe.clamp(1 + slope, 0, limit).square() * variance
    passed, sent = ((1 + t).log() / math.log(2) for t in (signal / (noise + 2), variance / 2))
    plain = 1 - 4 / 255**2 * (added if loss else variance + added).relu()
    return torch.cat([torch.where(flat, plain, passed), sent.masked_fill(flat, 1)], 1)


@on_pixels
def detail(t: Tensor, o: Tensor, gains: Tensor, counted: Tensor, limit: float) -> Tensor:
    """The cubes of each band's visible restored detail, and then of the reference's."""
    t, o = safe.denoised(t, _NOISE), safe.denoised(o, _NOISE)
    size, signed = o.abs(), torch.where(o < 0, -t, t).relu()
    kept = torch.where(signed > size, size, signed)
    if limit != 1:
        (a, b), (c, d) = t[:, :2].split(1, 1), o[:, :2].split(1, 1)
        inner, lengths = a * c + b * d, (a.square() + b.square()) * (c.square() + d.square())
        aligned = (inner >= 0) & (inner.square() >= _ALIGNED * lengths)
        kept = torch.where(aligned, torch.where(signed > limit * kept, limit * kept, signed), kept)
    added = ((t - torch.where(o < 0, -kept, kept)).abs() * gains).sum(1, keepdim=True)
    visible = (kept * gains - filters.correlate(added, _MASK, "reflect")).relu()
    return torch.cat([visible, size * gains], 1) ** 3 * counted


@on_pixels
def change(now: Tensor, before: Tensor) -> Tensor:
    return filters.correlate(now - before, _MOTION, "reflect").abs()
