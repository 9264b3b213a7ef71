"""Deviation pooling (Nafchi, Hedjam, Shahkolaei and Cheriet 2015).

Uneven quality scores high, so lower is better over any map. A deviation is blind to a uniform
error, so each loss measures the same deviation about the perfect value and not about the centre.
"""

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.cache import numbers
from torchiqa.core.fusion import Sums, on_pixels, on_sums
from torchiqa.core.inputs.pair import Pair
from torchiqa.core.local import LocalMap
from torchiqa.core.options import Option, at_least, between, one_of
from torchiqa.core.part import can_skip
from torchiqa.core.registry import register
from torchiqa.maps.base import Map
from torchiqa.pooling.base import Pooling
from torchiqa.transforms import histograms, selection

MODE_BINS = 256


@on_pixels
def _errors(values: Tensor, *centre: Tensor, perfect: float = 0.0) -> Tensor:
    error = values - (centre[0] if centre else perfect)
    return torch.cat([part.sum(1, keepdim=True) for part in (error.square(), error.abs())], 1)


def error_sums(local: LocalMap, centre: Tensor | None) -> tuple[Sums | Tensor, int]:
    """Of the squared and absolute distances from ``centre`` or from perfect; and the count."""
    values, perfect = local.values, float(local.higher_is_better)
    if local.weight is None:
        given = (values,) if centre is None else (values, centre)
        return _errors(*given, perfect=perfect, summed="later"), values.shape[1:].numel()
    error = values - (perfect if centre is None else centre)
    return torch.stack([local.mean(error.square()), local.mean(error.abs())], 1)[..., None, None], 1


@on_sums
def _mixed(sums: Tensor, given: Tensor) -> Tensor:
    count, alpha, factor = given.split(1, 1)
    means = sums / count
    return (alpha * safe.sqrt(means[:, :1]) + (1 - alpha) * means[:, 1:]) * factor


def deviation(
    local: LocalMap, alpha: float | Tensor, centre: Tensor | None, sample: bool = False
) -> Tensor:
    """``alpha * SD + (1 - alpha) * MAD`` about ``centre``. ``sample`` divides by n - 1."""
    sums, count = error_sums(local, centre)
    factor = local.sample_factor() if sample else 1.0
    if isinstance(factor, Tensor):  # Under weights, each image has its own.
        return _mixed(sums, numbers((count, alpha, 1.0), local.values)) * factor
    return _mixed(sums, numbers((count, alpha, factor), local.values))


def distance(local: LocalMap, alpha: float | Tensor = 1) -> Tensor:
    """The same about the map's perfect value, which is how the losses measure."""
    return deviation(local, alpha, None)


class _Deviation(Pooling):
    higher_is_better = False
    spreads_nan = True


@register("sd")
class StandardDeviation(_Deviation):
    """The map's standard deviation. The loss is ``sqrt(SD² + (1 - mean)²)`` for a similarity."""

    sample = Option(False, doc="Divide by n - 1, as GMSD does.")

    def forward(self, local: LocalMap) -> Tensor:
        return deviation(local, 1, local.mean(keepdim=True), self.sample)

    def loss(self, local: LocalMap) -> Tensor:
        return distance(local)

    def _direct_pool(self, source: Map, pair: Pair, loss: bool) -> Tensor | None:
        return source._direct_deviation(pair, loss, self.sample) if can_skip(source) else None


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
