"""The squared error."""

from torch import Tensor

from torchiqa.core.fusion import fusable
from torchiqa.core.picture import Pair
from torchiqa.core.reader import COLORS
from torchiqa.core.registry import register
from torchiqa.maps.base import Map


@fusable
def mean_square(x: Tensor, y: Tensor, *, scale: float, loss: bool = False) -> Tensor:
    """Of each image's error, times ``scale``. ``loss`` only tells that a gradient is likely."""
    return (x - y).square().flatten(1).mean(1) * scale**2


@register("se")
class SE(Map):
    """``(distorted - reference)²``, in the units of the reference."""

    higher_is_better = False
    default_color = "channels"
    colors = COLORS
    has_kernel = takes_volumes = spreads_nan = pointwise = True
    neutral = None

    def values(self, pair: Pair, factor: int) -> Tensor:
        x, y = pair.planes(factor)
        return ((x - y) * pair.unit).square()

    def mean(self, pair: Pair, loss: bool, l1: float = 0.0) -> Tensor | None:
        if pair.mask is not None or l1:
            return None
        pictures = pair.pictures(self.factor(pair))
        if isinstance(pair.unit, Tensor):
            return mean_square(*pictures, scale=1.0) * pair.unit.flatten().square()
        return mean_square(*pictures, scale=pair.unit, loss=loss)
