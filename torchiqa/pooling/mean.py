"""The arithmetic mean."""

from torch import Tensor

from torchiqa.core.local import LocalMap
from torchiqa.core.picture import Pair
from torchiqa.core.registry import register
from torchiqa.maps.base import Map
from torchiqa.pooling.base import Pooling


@register("mean")
class Mean(Pooling):
    """The mean of the map. The loss is its mean distance from perfect."""

    spreads_nan = True

    def forward(self, local: LocalMap) -> Tensor:
        return local.mean()

    def loss(self, local: LocalMap) -> Tensor:
        # The same as the base class's, with more digits near 0.
        return local.mean(local.shortfall()) if self.shortcuts else super().loss(local)

    def pool(self, source: Map, pair: Pair, loss: bool) -> Tensor:
        direct = source.mean(pair, loss) if source.shortcuts else None
        return super().pool(source, pair, loss) if direct is None else direct
