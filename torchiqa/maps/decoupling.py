"""ADM's split of a distorted image into lost detail and added impairment, band by band.

Bands have the shape (N, 3, h, w): horizontal, vertical and diagonal. The functions on bands are
formulas for ``kernels.pointwise``.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchiqa.core.cache import cached
from torchiqa.transforms import filters

SURROUND = filters.Stencil(((1 / 30,) * 3, (1 / 30, 1 / 15, 1 / 30), (1 / 30,) * 3))
"""From a masker's strength to the contrast that it hides."""
_ONE_DEGREE = math.tan(math.radians(1))


class Rules(NamedTuple):
    angle: bool
    mutual: bool
    decoupling: bool
    loss: bool


def _direction(bands: Tensor) -> tuple[Tensor, Tensor]:
    """The vector of the first two bands, scaled so that rounding noise has a direction too."""
    horizontal, vertical = bands[:, :1] + 1e-30, bands[:, 1:2]
    scale = 1 / (horizontal.abs() + vertical.abs())
    return horizontal * scale, vertical * scale


def _aligned(distorted: Tensor, reference: Tensor) -> Tensor:
    """Whether the angles differ by under 1°. They run from -90° to 270°, and do not wrap round."""
    (a, b), (c, d) = _direction(distorted.detach()), _direction(reference.detach())
    across_the_seam = (b < 0) & ((a < 0) ^ (c < 0))
    return ((a * d - b * c).abs() < _ONE_DEGREE * (a * c + b * d)) & ~across_the_seam


def restored(distorted: Tensor, reference: Tensor, angle_rule: bool) -> Tensor:
    """The part of each coefficient that lies between 0 and the reference's.

    Under the angle rule, a position whose orientation changed by less than 1° is restored whole,
    so a change of contrast is not an added impairment.
    """
    kept = distorted.minimum(reference.relu()).maximum(-(-reference).relu())
    return torch.where(_aligned(distorted, reference), distorted, kept) if angle_rule else kept


def _contrasts(t: Tensor, o: Tensor, gains: Tensor, rules: Rules) -> tuple[Tensor, Tensor, Tensor]:
    """The restored, added and original contrast, as the eye weighs it."""
    kept = restored(t, o, rules.angle) if rules.decoupling else o
    return kept.abs() * gains, (t - kept).abs() * gains, o.abs() * gains


def maskers(t: Tensor, o: Tensor, gains: Tensor, rules: Rules) -> Tensor:
    """The strength of what hides the detail, and of what hides the additions: (N, 2, h, w)."""
    kept, added, whole = _contrasts(t, o, gains, rules)
    parts = (added, kept) if rules.mutual else (whole, whole)
    return torch.cat([part.sum(1, keepdim=True) for part in parts], 1)


def cubes(
    t: Tensor, o: Tensor, gains: Tensor, hidden: Tensor, centre: Tensor, rules: Rules
) -> Tensor:
    """Of the visible detail (for a loss, the lost one), the additions and all: (N, 9, h, w)."""
    kept, added, whole = _contrasts(t, o, gains, rules)
    if rules.loss:  # Unclipped, so that detail which is hidden or reversed still has a slope.
        detail = ((o - t) * o.sign() * gains).relu() + hidden[:, :1] * rules.mutual
    else:
        detail = (kept - hidden[:, :1]).relu()
    parts = torch.cat([detail, (added - hidden[:, 1:]).relu(), whole], 1)
    return parts * parts * parts * centre


def sensitivities(level: int, height: int, distance: float) -> tuple[float, ...]:
    """Contrast sensitivity in the three bands of a level (1 is the finest)."""
    frequency = math.pi * height * distance / (180 * 2**level)
    return tuple(
        (0.31 + 0.69 * f) * math.exp(-0.29 * f) for f in (frequency, frequency, frequency / 0.7)
    )


@cached
def centre(height: int, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """1 at the coefficients of a band that count, and 0 in the margin of about a tenth."""
    top, left = (max(1, (length + 5) // 10) - 1 for length in (height, width))
    inner = torch.ones(1, 1, height - 2 * top, width - 2 * left, dtype=dtype, device=device)
    return filters.pad(inner, (top, top), (left, left), "zeros")
