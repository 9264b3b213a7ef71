"""Multi-scale GMSD (Zhang, Sander and Bermak 2017)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.cache import numbers
from torchiqa.core.fusion import on_sums
from torchiqa.core.local import LocalMap
from torchiqa.core.metric import About, Metric
from torchiqa.core.picture import Pair
from torchiqa.maps.gms import PREWITT, gms_map
from torchiqa.pooling.deviation import error_sums
from torchiqa.transforms import pyramids

_WEIGHTS = (0.096, 0.596, 0.289, 0.019)


@on_sums
def _root(shares: Tensor, *sums: Tensor) -> Tensor:
    return safe.sqrt((torch.cat([each[:, :1] for each in sums], 1) * shares).sum(1, keepdim=True))


class MSGMSD(Metric):
    """``sqrt(Σ w_k σ_k²)`` for the deviations σ of a masked GMS map at four scales.

    No program by the authors is known; odd sides and the divisor n follow piq. The loss measures
    each deviation about 1, not about the mean, so that it sees a uniform error.

    >>> image = torch.rand(1, 3, 32, 32)
    >>> MSGMSD()(image, image)
    tensor([0.])
    """

    name = "ms_gmsd"
    higher_is_better = False
    has_kernel = spreads_nan = True
    about = About("Zhang et al. 2017", "0 to 0.5", verified="a peer (piq)")

    def assemble(self) -> None:
        self.pyramid = pyramids.AveragePyramid(len(_WEIGHTS), "zeros_after")

    def _maps(self, pair: Pair) -> Iterator[tuple[float, LocalMap]]:
        for weight, scaled in zip(_WEIGHTS, pyramids.scaled_pairs(self.pyramid, pair), strict=True):
            values = gms_map(*scaled.pictures(), side=PREWITT, constant=170.0, masking=0.5)
            yield weight, LocalMap(values)

    def score(self, pair: Pair) -> Tensor:
        return self._deviation(pair, False)

    def loss(self, pair: Pair) -> Tensor:
        return self._deviation(pair, True)

    def _deviation(self, pair: Pair, loss: bool) -> Tensor:
        sums, shares = [], []
        for weight, local in self._maps(pair):
            found, count = error_sums(local, None if loss else local.mean(keepdim=True))
            sums.append(found)
            shares.append(weight / count)
        return _root(numbers(tuple(shares), local.values), *sums)
