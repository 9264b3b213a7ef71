"""ADM's split of a distorted image into lost detail and added impairment, band by band.

Bands have the shape (N, 1, 3, h, w): horizontal, vertical and diagonal.
"""

import math

import torch
from torch import Tensor

from torchiqa.transforms import filters

_AROUND = filters.separable((1.0, 1.0, 1.0))


def _angle(bands: Tensor) -> Tensor:
    horizontal, vertical = bands.detach()[:, :, :1], bands.detach()[:, :, 1:2]
    return torch.atan(vertical / (horizontal + 1e-30)) + math.pi * (horizontal < 0).to(bands.dtype)


def restored(distorted: Tensor, reference: Tensor, angle_rule: bool) -> Tensor:
    """The part of each coefficient that lies between 0 and the reference's.

    Under the angle rule, a position whose orientation changed by less than 1° is restored whole,
    so a change of contrast is not an added impairment.
    """
    kept = distorted.minimum(reference.relu()).maximum(-(-reference).relu())
    if not angle_rule:
        return kept
    return torch.where(
        (_angle(reference) - _angle(distorted)).abs() < math.radians(1), distorted, kept
    )


def threshold(masker: Tensor, correlate: filters.Correlate) -> Tensor:
    """How much contrast these bands hide: 1/30 of each neighbour and 1/15 of the centre."""
    total = masker.abs().sum(2)
    return ((correlate(total, _AROUND, "zeros") + total) / 30)[:, :, None]


def sensitivities(level: int, height: int, distance: float) -> tuple[float, ...]:
    """Contrast sensitivity in the three bands of a level (1 is the finest)."""
    frequency = math.pi * height * distance / (180 * 2**level)
    return tuple(
        (0.31 + 0.69 * f) * math.exp(-0.29 * f) for f in (frequency, frequency, frequency / 0.7)
    )


def margin(length: int) -> int:
    """Coefficients left out at each end of a band's axis."""
    return max(1, (length + 5) // 10) - 1


def centre_cubes(bands: Tensor) -> Tensor:
    """Sums of cubes over the centre of each band: (N, 3)."""
    height, width = bands.shape[-2:]
    top, left = margin(height), margin(width)
    centre = bands[:, 0, :, top : height - top, left : width - left]
    return (centre * centre * centre).sum((-2, -1))
