"""Multi-scale GMSD (Zhang, Sander and Bermak 2017)."""

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.cache import numbers
from torchiqa.core.fusion import each, on_pixels, on_sums
from torchiqa.core.inputs.pair import Pair
from torchiqa.core.metric import About, Metric
from torchiqa.maps.gms import PREWITT, gms_map
from torchiqa.transforms import pyramids

_WEIGHTS = (0.096, 0.596, 0.289, 0.019)


@on_pixels
def _moments(values: Tensor, origin: Tensor) -> Tensor:
    error = values - origin
    return torch.cat([error.mean(1, keepdim=True), error.square().mean(1, keepdim=True)], 1)


@on_sums
def _root(counts: Tensor, *sums: Tensor, loss: bool) -> Tensor:
    means = [total / count for total, count in zip(sums, counts.split(1, 1), strict=True)]
    spreads = [m[:, 1:] if loss else m[:, 1:] - m[:, :1].square() for m in means]
    first, *rest = (w * spread for w, spread in zip(_WEIGHTS, spreads, strict=True))
    return safe.sqrt(sum(rest, first))


class MSGMSD(Metric):
    r"""``gmsd`` at four scales.

    It misses colour, and an error that is the same everywhere.

    $$\sqrt{\sum_j w_j \sigma_j^2}$$

    σ is the deviation of each scale's map. No program by the authors is known; odd sides and the
    divisor n follow piq. The loss measures each deviation about 1, not about the mean, so that it
    sees a uniform error.

    >>> image = torch.rand(1, 3, 32, 32)
    >>> MSGMSD()(image, image)
    tensor([0.])
    """

    name = "ms_gmsd"
    higher_is_better = False
    has_kernel = spreads_nan = True
    about = About("Zhang et al. 2017", "0 to 0.5", verified="a peer (piq)")
    citation = "https://ieeexplore.ieee.org/document/7952357"

    def _build_children(self) -> None:
        self.pyramid = pyramids.AveragePyramid(len(_WEIGHTS), "zeros_after")

    def score(self, pair: Pair) -> Tensor:
        return self._deviation(pair, False)

    def loss(self, pair: Pair) -> Tensor:
        return self._deviation(pair, True)

    def _deviation(self, pair: Pair, loss: bool) -> Tensor:
        scaled = [level.pictures() for level in pyramids.scaled_pairs(self.pyramid, pair)]
        found = each(gms_map, *zip(*scaled, strict=True), side=PREWITT, constant=170.0, masking=0.5)
        # A variance loses no precision in one pass if it starts from one of the values.
        origins = [numbers((1.0,), t) if loss else _middle(t).detach() for t in found]
        counts = numbers(tuple(t.shape[2:].numel() for t in found), found[0])
        return _root(counts, *each(_moments, found, origins, summed="later"), loss=loss)


def _middle(values: Tensor) -> Tensor:
    return values[:, :1].narrow(2, values.shape[2] // 2, 1).narrow(3, values.shape[3] // 2, 1)
