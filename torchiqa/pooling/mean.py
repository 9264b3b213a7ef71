"""The arithmetic mean."""

from torch import Tensor

from torchiqa.core.local import LocalMap
from torchiqa.core.picture import Pair
from torchiqa.maps.base import Map
from torchiqa.pooling.base import Pooling


class Mean(Pooling):
    """The mean of the map. The loss is its mean distance from perfect."""

    name = "mean"
    spreads_nan = True

    def forward(self, local: LocalMap) -> Tensor:
        return local.mean()

    def loss(self, local: LocalMap) -> Tensor:
        return local.mean(local.shortfall())

    def pool(self, source: Map, pair: Pair, loss: bool) -> Tensor:
        direct = source.mean(pair, loss)
        return super().pool(source, pair, loss) if direct is None else direct
