"""The squared error."""

from torch import Tensor

from torchiqa.core.picture import Pair
from torchiqa.core.reader import COLORS
from torchiqa.kernels import dispatch, mse, shrink
from torchiqa.kernels.kernel import Operands
from torchiqa.maps.base import Map


class SE(Map):
    """``(distorted - reference)²``, in the units of the reference."""

    name = "se"
    higher_is_better = False
    default_color = "channels"
    colors = COLORS
    has_kernel = takes_volumes = spreads_nan = True
    neutral = None

    def values(self, pair: Pair, factor: int) -> Tensor:
        x, y = shrink.both(pair, factor)
        return ((x.levels() - y.levels()) * pair.unit).square()

    def mean(self, pair: Pair, loss: bool, l1: float = 0.0) -> Tensor | None:
        if pair.mask is not None or l1:
            return None
        operands = Operands.of(*shrink.both(pair, self.factor(pair)))
        return dispatch.run(mse.MSE, operands, mse.Settings(pair.unit, loss), pair.backend)
