"""Butteraugli's bands of one image. The constants are the JPEG XL authors', BSD-3-Clause."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchiqa.core import filters, safe
from torchiqa.core.filters import Stencil
from torchiqa.core.fusion import each, on_pixels
from torchiqa.core.inputs import color
from torchiqa.core.part import Part

_CONES = (
    (0.29956550340058319, 0.63373087833825936, 0.077705617820981968),
    (0.22158691104574774, 0.69391388044116142, 0.0987313588422),
    (0.02, 0.02, 0.20480129041026129),
)
_DARK = (1.7557483643287353, 1.7557483643287353, 12.226454707163354)
_ADAPTATION = filters.separable(filters.gaussian(5, 1.2))
_LOW, _MIDDLE, _HIGH, _ACTIVITY = (
    filters.separable(filters.gaussian(2 * int(2.25 * sigma) + 1, sigma))
    for sigma in (7.15593339443, 3.22489901262, 1.56416327805, 2.7)
)


class Bands(NamedTuple):
    """Red-green (X) and brightness (Y) in each, and blue (B) too in the two lowest."""

    low: Tensor
    middle: Tensor
    high: Tensor
    highest: Tensor
    activity: Tensor


def _blurred(x: Tensor, share: Tensor, window: Stencil) -> Tensor:
    return filters.correlate(x, window, "zeros") / share


_blur = on_pixels(_blurred)


def _cut(x: Tensor, width: float) -> Tensor:
    return x - x.clamp(-width, width)


def _amplified(x: Tensor, width: float) -> Tensor:
    return x + x.clamp(-width, width)


def _softened(x: Tensor, width: float) -> Tensor:
    return x.clamp(-width, width) + 0.724216145665 * _cut(x, width)


@on_pixels
def _opponent(light: Tensor, peak: float) -> Tensor:
    cones, found = color.mix(light * peak, _CONES), []
    around = filters.correlate(cones, _ADAPTATION, "symmetric")
    for own, near, dark in zip(cones.split(1, 1), around.split(1, 1), _DARK, strict=True):
        level = safe.clamp(near + dark, dark)
        gain = (19.245013259874995 * (level + 9.9710635769299145).log() - 23.16046239805755) / level
        found.append(safe.clamp(gain.clamp(min=1e-4) * (own + dark), dark))
    return torch.cat([found[0] - found[1], found[0] + found[1], found[2]], 1)


@on_pixels
def _middle(whole: Tensor, low: Tensor, share: Tensor) -> Tensor:
    """The middle band, and then the X and Y that lie above it."""
    middle = _blurred(whole - low, share, _MIDDLE)
    (x, y, b), (high_x, high_y) = middle.split(1, 1), (whole - low - middle)[:, :2].split(1, 1)
    kept = 0.653020556257 + (1 - 0.653020556257) * 46 / (46 + high_y.square())
    return torch.cat([_cut(x, 0.29), _amplified(y, 0.1), b, high_x * kept, high_y], 1)


@on_pixels
def _upper(rest: Tensor, share: Tensor) -> Tensor:
    """The two upper bands, and the activity before its blur."""
    (x, y), (low_x, low_y) = rest.split(1, 1), _blurred(rest, share, _HIGH).split(1, 1)
    low_y = _softened(low_y, 28.4691806922)
    high = _cut(low_x, 1.5), _amplified(2.155 * low_y, 0.132)
    highest = _cut(x - low_x, 0.04), 2.69313763794 * _softened(y - low_y, 5.19175294647)
    size = safe.sqrt(
        (2.5 * (highest[0] + high[0])).square() + (0.4 * (highest[1] + high[1])).square()
    )
    activity = (size + 12.61050594197).sqrt() - math.sqrt(12.61050594197)
    return torch.cat([*high, *highest, activity * math.sqrt(6.19424080439)], 1)


class OpsinBands(Part):
    """From linear RGB images on [0, 1], on a display of ``peak`` cd/m², to each one's ``Bands``."""

    def forward(self, images: list[Tensor], peak: float) -> list[Bands]:
        def shares(window: Stencil) -> list:
            return [
                filters.share_inside(window, x.shape[2], x.shape[3], x.dtype, x.device)
                for x in images
            ]

        wholes = each(_opponent, images, peak=peak)
        lows = each(_blur, wholes, shares(_LOW), window=_LOW)
        middles = [t.split((3, 2), 1) for t in each(_middle, wholes, lows, shares(_MIDDLE))]
        uppers = [t.split(2, 1) for t in each(_upper, [t[1] for t in middles], shares(_HIGH))]
        activities = each(_blur, [t[2] for t in uppers], shares(_ACTIVITY), window=_ACTIVITY)
        return [
            Bands(low, middle[0], upper[0], upper[1], activity)
            for low, middle, upper, activity in zip(lows, middles, uppers, activities, strict=True)
        ]
