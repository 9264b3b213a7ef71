"""The spectral angle mapper (Yuhas, Goetz and Boardman 1992)."""

from typing import Any

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.fusion import on_pixels
from torchiqa.core.inputs.pair import Pair
from torchiqa.core.local import LocalMap
from torchiqa.core.registry import register
from torchiqa.maps.base import Map

_MOST_COMPILED = 16
"""Bands. A formula's code grows with their number."""
_DARK = {False: 1e-12, True: 1.0}
"""A pixel with a smaller sum of squared levels is not scaled to unit length. That puts black at a
right angle to every spectrum, and bounds the loss's slope."""
_TRACE = 1e-12
"""The weight of a black reference pixel, which so counts only if all are black."""


def _weight(reference: Tensor) -> Tensor:
    power = reference.detach().square().sum(1, True)
    return (power * 0 + 1).masked_fill(power < _DARK[False], _TRACE)


def _angle_and_weight(x: Tensor, y: Tensor, loss: bool, weighted: bool) -> Tensor:
    a, b = (t * (1 / safe.clamp(t.square().sum(1, True), _DARK[loss]).sqrt()) for t in (x, y))
    gap, total = (a - b).square().sum(1, True), (a + b).square().sum(1, True)
    same = gap < 16 * torch.finfo(x.dtype).eps ** 2  # Rounding has no direction.
    half = safe.sqrt(gap.masked_fill(same, 0)).atan2(safe.sqrt(total).masked_fill(same, 1))
    return torch.cat([2 * half * _weight(y), _weight(y)], 1) if weighted else 2 * half


_fused = on_pixels(_angle_and_weight)


@register("sam")
class SAM(Map):
    """The angle in radians between two pixels' vectors of channels. It ignores their brightness.

    Black has no angle. A pixel that only the distorted image has black counts as π/2. One that is
    black in the reference is left out, unless all are.
    """

    higher_is_better = False
    default_color = "channels"
    colors = ("channels",)
    has_kernel = spreads_nan = sees_color = True
    neutral = None

    def _both(self, pair: Pair, factor: int, loss: bool, summed: bool = False) -> Any:
        x, y = pair.pictures(factor)
        if x.data.shape[1] == 1:
            self._policy.warn(
                "sam compares colours or spectra, so it is 0 for any two grey images."
            )
        if x.data.shape[1] <= _MOST_COMPILED:
            return _fused(x, y, loss=loss, weighted=summed, summed=summed)
        found = _angle_and_weight(x.levels(), y.levels(), loss, summed)
        return found.sum((2, 3)) if summed else found

    def values(self, pair: Pair, factor: int) -> Tensor:
        return self._both(pair, factor, False)

    def _loss_values(self, pair: Pair, factor: int) -> Tensor:
        return self._both(pair, factor, True)

    def _locate(self, values: Tensor, pair: Pair, factor: int) -> LocalMap:
        return super()._locate(values, pair, factor).weighted(_weight(pair.planes(factor)[1]))

    def _direct_mean(self, pair: Pair, loss: bool) -> Tensor | None:
        if pair.mask is not None:
            return None
        total, count = self._both(pair, self._shrink_factor(pair), loss, True).unbind(1)
        return total / count
