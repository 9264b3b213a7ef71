"""DCT subband similarity (Balanov et al. 2015, doi:10.1109/ICIP.2015.7351172)."""

import math
from itertools import product

import torch
from torch import Tensor

from torchiqa.core import devices, filters, safe
from torchiqa.core.cache import numbers
from torchiqa.core.fusion import on_pixels, on_sums
from torchiqa.core.inputs.pair import Pair
from torchiqa.core.metric import About, Metric
from torchiqa.transforms import blocks, selection

_LOWEST = 5
_ALL = [
    math.exp(-((m + 0.5) ** 2 + (n + 0.5) ** 2) / (2 * 1.55**2))
    for m, n in product(range(_LOWEST), repeat=2)
]
_KEPT = [k for k, weight in enumerate(_ALL) if weight >= 0.01]
_WEIGHTS = tuple(_ALL[k] / sum(_ALL[j] for j in _KEPT) for k in _KEPT)
_WINDOW = filters.separable(filters.gaussian(3, 1.5))
_WORST, _DC, _AC = 0.05, 1000.0, 300.0
_FLAT = (8 * safe.NOISE) ** 2
"""A smaller variance of a coefficient is rounding noise."""


def _variance(x: Tensor) -> Tensor:
    mean, power = (filters.correlate(t, _WINDOW, "zeros") for t in (x, x.square()))
    return power - mean.square()


def _deviation(x: Tensor) -> Tensor:
    return safe.sqrt(safe.denoised(_variance(x), _FLAT))


@on_pixels
def _of_means(x: Tensor, y: Tensor) -> Tensor:
    """The shortfall in their structure, and in their contrast."""
    a, b = _deviation(x), _deviation(y)
    structure = (_variance(x - y) - (a - b).square()) / 2 / (a * b + _DC)
    return torch.cat([structure, (a - b).square() / (a.square() + b.square() + _DC)], 1)


@on_pixels
def _of_waves(x: Tensor, y: Tensor) -> Tensor:
    """The shortfall in the contrast of each other frequency that counts."""
    a, b = (_deviation(torch.cat([t[:, k : k + 1] for k in _KEPT[1:]], 1)) for t in (x, y))
    return (a - b).square() / (a.square() + b.square() + _AC)


@on_pixels
def _beyond(values: Tensor, edge: Tensor) -> Tensor:
    """The values over the edge and their count; then the same for those that equal it."""
    one = values * 0 + 1
    over, tied = one.masked_fill(values <= edge, 0), one.masked_fill(values != edge, 0)
    return torch.cat([values * over, over, values * tied, tied], 1)


@on_sums
def _weighed(sums: Tensor, count: Tensor, weights: Tensor) -> Tensor:
    total, over, tied_total, tied = sums.split(len(_KEPT) + 1, 1)
    worst = (total + (count - over) * tied_total / tied.clamp(min=1)) / count
    structure, first = worst[:, :2].split(1, 1)
    bands = torch.cat([first + structure - first * structure, worst[:, 2:]], 1)
    return (bands * weights).sum(1, keepdim=True)


class DSS(Metric):
    r"""How well the low frequencies of JPEG's 8×8 blocks agree, in the worst 5% of the image.

    It misses colour, the finest detail, and whatever happens elsewhere.

    $$\sum_k w_k \operatorname{worst} \frac{2 \sigma_x \sigma_y + C}{\sigma_x^2 + \sigma_y^2 + C}$$

    σ is the deviation of one of 17 DCT frequencies over 3×3 blocks. The blocks' means also compare
    their covariance.

    >>> image = torch.rand(1, 3, 32, 32)
    >>> DSS()(image, image)
    tensor([1.])
    """

    name = "dss"
    has_kernel = spreads_nan = True
    about = About("Balanov et al. 2015", "0 to 1", verified="a peer (piq)")
    citation = "doi:10.1109/ICIP.2015.7351172"

    def min_size(self) -> int:
        return 4 * blocks.SIDE

    def score(self, pair: Pair) -> Tensor:
        return 1 - self._shortfall(pair)

    def loss(self, pair: Pair) -> Tensor:
        return self._shortfall(pair).relu()

    def _shortfall(self, pair: Pair) -> Tensor:
        x, y = pair.on_greys(("dss",), lambda greys: [blocks.dct(t, _LOWEST) for t in greys])
        # The blocks' means reach 2040, where float32 would lose their variance.
        y = y.expand_as(x)
        first = devices.in_float64(_of_means, x[:, :1], y[:, :1]).to(x.dtype)
        lost = torch.cat([first, _of_waves(x, y)], 1)
        size = lost.shape[2:].numel()
        count = round(_WORST * size)
        edge = selection.ranked(
            lost.detach().flatten(0, 1)[:, None], first=size - count + 1, many=1
        )
        sums = _beyond(lost, edge.view(len(lost), -1, 1, 1), summed="later")
        shortfall = _weighed(sums, numbers((count,), x), numbers(_WEIGHTS, x))
        return shortfall + blocks.nan_of(*pair.greys())
