"""Deviation pooling (Nafchi, Hedjam, Shahkolaei and Cheriet 2015).

Uneven quality scores high, so lower is better over any map. A deviation is blind to a uniform
error, so each loss measures the same deviation about the perfect value and not about the centre.
"""

from torch import Tensor

from torchiqa.core import checks, safe
from torchiqa.core.local import LocalMap
from torchiqa.core.picture import Pair
from torchiqa.kernels import selection
from torchiqa.kernels.deviation import Settings, deviation, distance
from torchiqa.maps.base import Map
from torchiqa.pooling.base import Pooling
from torchiqa.transforms import histograms

MODE_BINS = 256


class _Deviation(Pooling):
    spreads_nan = True

    def direction(self, source: Map) -> bool:
        return False


class StandardDeviation(_Deviation):
    """The map's standard deviation. ``sample`` divides by n - 1, as GMSD does.

    The loss is ``sqrt(SD² + (1 - mean)²)`` for a similarity.
    """

    name = "sd"

    def __init__(self, sample: bool = False) -> None:
        super().__init__()
        self.sample = checks.require_flag("sample", sample)

    def forward(self, local: LocalMap) -> Tensor:
        return deviation(local, Settings(sample=self.sample))

    def loss(self, local: LocalMap) -> Tensor:
        return distance(local)

    def pool(self, source: Map, pair: Pair, loss: bool) -> Tensor:
        direct = (
            source.deviation(pair, loss, self.sample) if type(self) is StandardDeviation else None
        )
        return super().pool(source, pair, loss) if direct is None else direct


class DoubleDeviation(_Deviation):
    """``alpha * SD + (1 - alpha) * MAD``."""

    name = "dd"

    def __init__(self, alpha: float = 0.5) -> None:
        super().__init__()
        self.alpha = checks.require_between("alpha", alpha, 0, 1)

    def forward(self, local: LocalMap) -> Tensor:
        return deviation(local, Settings(self.alpha))

    def loss(self, local: LocalMap) -> Tensor:
        return distance(local, self.alpha)


class MeanAbsoluteDeviation(_Deviation):
    """``mean(|map - mean|)``."""

    name = "mad"

    def forward(self, local: LocalMap) -> Tensor:
        return deviation(local, Settings(0.0))

    def loss(self, local: LocalMap) -> Tensor:
        return distance(local, 0.0)


class Deviation(_Deviation):
    """``mean(|map - center| ** order) ** (1 / order)``, about the mean, median or mode.

    Continuous values have no mode. Ours is the mean of the values in the fullest of 256 equal
    bins between the map's extremes.
    """

    name = "dev"
    spreads_nan = False

    def __init__(self, order: float = 2, center: str = "mean") -> None:
        super().__init__()
        self.order = checks.require_between("order", order, 1)
        self.center = checks.require_choice("center", center, ("mean", "median", "mode"))

    def forward(self, local: LocalMap) -> Tensor:
        if self.center == "mean":
            return local.norm(local.values - local.mean(keepdim=True), self.order)
        flat = local.values.flatten(1), local.flat_weight()
        center = selection.median(*flat, local.backend) if self.center == "median" else _mode(*flat)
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
