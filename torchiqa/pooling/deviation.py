"""Deviation pooling (Nafchi, Hedjam, Shahkolaei and Cheriet 2015).

Uneven quality scores high, so lower is better over any map. A deviation is blind to a uniform
error, so each loss measures the same deviation about the perfect value and not about the centre.
"""

from torch import Tensor

from torchiqa.core import checks
from torchiqa.core.local import LocalMap
from torchiqa.kernels.moments import moments
from torchiqa.maps.base import Map
from torchiqa.pooling.base import Pooling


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
        deviation = moments(local)[1]
        return deviation * local.sample_factor() if self.sample else deviation

    def loss(self, local: LocalMap) -> Tensor:
        return local.norm(local.shortfall(), 2)
