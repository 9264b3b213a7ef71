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


def _weights(x: Tensor, y: Tensor, loss: bool) -> tuple[Tensor, Tensor]:
    """Of each pixel that has an angle; and 1 where only the distorted image is black."""
    ours, theirs = (t.detach().square().sum(1, True) for t in (x, y))
    weight = ((ours + theirs) * 0 + 1).masked_fill(theirs < _DARK[False], _TRACE)
    lost = weight * 0 if loss else weight.masked_fill(ours >= _DARK[False], 0)
    return weight - lost, lost


def _angle_and_weight(x: Tensor, y: Tensor, loss: bool, weighted: bool) -> Tensor:
    a, b = (t * (1 / safe.clamp(t.square().sum(1, True), _DARK[loss]).sqrt()) for t in (x, y))
    gap, total = (a - b).square().sum(1, True), (a + b).square().sum(1, True)
    same = gap < 16 * torch.finfo(x.dtype).eps ** 2  # Rounding has no direction.
    half = safe.sqrt(gap.masked_fill(same, 0)).atan2(safe.sqrt(total).masked_fill(same, 1))
    if not weighted:
        return 2 * half
    weight, lost = _weights(x, y, loss)
    lost = lost.masked_fill(same, 0)
    return torch.cat([2 * half * weight, weight, lost], 1)


_fused = on_pixels(_angle_and_weight)


@register("sam")
class SAM(Map):
    """The angle in radians between two pixels' vectors of channels. It ignores their brightness.

    Black has no angle. A pixel that is black in the reference is left out, unless all are. One that
    only the distorted image has black counts as π/2, weighted by the share of such pixels. So a
    few that a codec has clipped move nothing, as in other programs, and a black image is worst.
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
        weight, lost = _weights(*pair.planes(factor), loss=False)
        weight = weight + lost * lost.mean((1, 2, 3), keepdim=True).clamp(min=_TRACE)
        return super()._locate(values, pair, factor).weighted(weight)

    def _direct_mean(self, pair: Pair, loss: bool) -> Tensor | None:
        if pair.mask is not None:
            return None
        factor = self._shrink_factor(pair)
        total, count, lost = self._both(pair, factor, loss, True).unbind(1)
        lost = lost * (lost / pair.pictures(factor)[0].data.shape[2:].numel()).clamp(min=_TRACE)
        return safe.divide(total + lost * (torch.pi / 2), count + lost)
