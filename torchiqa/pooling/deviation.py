"""Deviation pooling (Nafchi, Hedjam, Shahkolaei and Cheriet 2015).

Uneven quality scores high, so lower is better over any map. A deviation is blind to a uniform
error, so each loss measures the same deviation about the perfect value and not about the centre.
"""

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.fusion import on_pixels
from torchiqa.core.local import LocalMap
from torchiqa.core.options import Option, at_least, between, one_of
from torchiqa.core.picture import Pair
from torchiqa.core.registry import register
from torchiqa.maps.base import Map
from torchiqa.pooling.base import Pooling
from torchiqa.transforms import histograms, selection

MODE_BINS = 256


@on_pixels
def _errors(values: Tensor, centre: Tensor) -> Tensor:
    error = values - centre
    return torch.cat([error.square(), error.abs()], 1)


def deviation(local: LocalMap, alpha: float | Tensor, centre: Tensor) -> Tensor:
    """``alpha * SD + (1 - alpha) * MAD`` about ``centre``, with the divisor n."""
    if local.weight is None:
        sums = _errors(local.values, centre, summed=True).unflatten(1, (2, -1)).sum(2)
        squares, sizes = (sums / local.values.shape[1:].numel()).unbind(1)
    else:
        error = local.values - centre
        squares, sizes = local.mean(error.square()), local.mean(error.abs())
    if not isinstance(alpha, Tensor) and alpha in (0, 1):
        return safe.sqrt(squares) if alpha else sizes
    return sizes + alpha * (safe.sqrt(squares) - sizes)


def distance(local: LocalMap, alpha: float | Tensor = 1) -> Tensor:
    """The same about the map's perfect value, which is how the losses measure."""
    like = local.values
    return deviation(local, alpha, like.new_full((1,) * like.dim(), float(local.higher_is_better)))


class _Deviation(Pooling):
    spreads_nan = True

    def direction(self, source: Map) -> bool:
        return False


@register("sd")
class StandardDeviation(_Deviation):
    """The map's standard deviation. The loss is ``sqrt(SD² + (1 - mean)²)`` for a similarity."""

    sample = Option(False, doc="Divide by n - 1, as GMSD does.")

    def forward(self, local: LocalMap) -> Tensor:
        spread = deviation(local, 1, local.mean(keepdim=True))
        return spread * local.sample_factor() if self.sample else spread

    def loss(self, local: LocalMap) -> Tensor:
        return distance(local)

    def pool(self, source: Map, pair: Pair, loss: bool) -> Tensor:
        direct = source.deviation(pair, loss, self.sample) if source.shortcuts else None
        return super().pool(source, pair, loss) if direct is None else direct


@register("dd")
class DoubleDeviation(_Deviation):
    """``alpha * SD + (1 - alpha) * MAD``."""

    alpha = Option(0.5, between(0, 1), "The share of the standard deviation.", learnable=True)

    def forward(self, local: LocalMap) -> Tensor:
        return deviation(local, self.alpha, local.mean(keepdim=True))

    def loss(self, local: LocalMap) -> Tensor:
        return distance(local, self.alpha)


@register("mad")
class MeanAbsoluteDeviation(_Deviation):
    """``mean(|map - mean|)``."""

    def forward(self, local: LocalMap) -> Tensor:
        return deviation(local, 0, local.mean(keepdim=True))

    def loss(self, local: LocalMap) -> Tensor:
        return distance(local, 0)


@register("dev")
class Deviation(_Deviation):
    """``mean(|map - center| ** order) ** (1 / order)``.

    Continuous values have no mode. Ours is the mean of the values in the fullest of 256 equal
    bins between the map's extremes.
    """

    spreads_nan = False

    order = Option(2, at_least(1), "The norm's order.", learnable=True)
    center = Option("mean", one_of("mean", "median", "mode"), "mean, median or mode.")

    def forward(self, local: LocalMap) -> Tensor:
        if self.center == "mean":
            return local.norm(local.values - local.mean(keepdim=True), self.order)
        find = selection.median if self.center == "median" else _mode
        center = find(local.values.flatten(1), local.flat_weight())
        return local.norm(
            local.values - center.view(-1, *[1] * (local.values.dim() - 1)), self.order
        )

    def loss(self, local: LocalMap) -> Tensor:
        return local.norm(local.shortfall(), self.order)


def _mode(values: Tensor, weight: Tensor | None) -> Tensor:
    place = (safe.unit(values.detach()[:, None])[:, 0] * MODE_BINS).floor().clamp(max=MODE_BINS - 1)
    fullest = histograms.counts(place, MODE_BINS, weight).argmax(1, keepdim=True)
    inside = (place == fullest) * (1.0 if weight is None else weight)
    return (values * inside).sum(1, keepdim=True) / inside.sum(1, keepdim=True)
