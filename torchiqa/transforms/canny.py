"""Canny's edge detector, with MATLAB's filters. The linking of edges runs on the host."""

import math

import numpy as np
import torch
from torch import Tensor

from torchiqa.core import filters

_SMOOTH = filters.gaussian(13, math.sqrt(2))
_DIFFERENCE = np.gradient(_SMOOTH)
_SLOPE = tuple((_DIFFERENCE / _DIFFERENCE[_DIFFERENCE > 0].sum()).tolist())


def canny(x: Tensor, low: float, high: float) -> Tensor:
    """Edges of (N, 1, H, W) as booleans. The thresholds are shares of the largest gradient."""
    from scipy import ndimage

    x = x.detach() - x.detach()[..., :1, :1]
    dx = filters.correlate(x, filters.separable(_SMOOTH, _SLOPE), "replicate")
    dy = filters.correlate(x, filters.separable(_SLOPE, _SMOOTH), "replicate")
    size = torch.hypot(dx, dy)
    size = size / size.amax((1, 2, 3), keepdim=True).clamp(min=1e-9)
    steep, falling = dy.abs() > dx.abs(), dx * dy > 0
    share = dx.abs().minimum(dy.abs()) / dx.abs().maximum(dy.abs()).clamp(min=1e-30)
    peak = size > low
    for s in (1, -1):
        straight = torch.where(steep, size.roll(s, -2), size.roll(s, -1))
        mirrored = torch.where(steep, size.roll((s, -s), (-2, -1)), size.roll((-s, s), (-2, -1)))
        diagonal = torch.where(falling, size.roll((s, s), (-2, -1)), mirrored)
        peak &= size >= straight * (1 - share) + diagonal * share
    peak = filters.pad(filters.crop(peak, 1), (1, 1), (1, 1), "zeros")
    weak, strong = (t.cpu().numpy() for t in (peak, peak & (size > high)))
    linked = ndimage.binary_propagation(strong, np.ones((1, 1, 3, 3), bool), weak)
    return torch.from_numpy(linked).to(x.device)
