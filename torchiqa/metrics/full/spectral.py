"""SAM and ERGAS, for images with any number of spectral bands."""

import torch
from torch import Tensor

from torchiqa import maps, pooling
from torchiqa.core import safe
from torchiqa.core.cache import numbers
from torchiqa.core.fusion import on_pixels, on_sums
from torchiqa.core.inputs.pair import Pair, Picture
from torchiqa.core.inputs.policy import COLORS
from torchiqa.core.metric import About, Metric
from torchiqa.core.options import Option, positive
from torchiqa.pooling.pooled import Pooled


class SAM(Pooled):
    r"""The spectral angle: how far each pixel's colour or spectrum has turned, in radians.

    It misses brightness, and so all damage to a grey image. Dark pixels sway it.

    $$\operatorname{mean} \arccos \frac{x \cdot y}{\lVert x \rVert\, \lVert y \rVert}$$

    It takes any number of bands. Black has no angle: the reference's black pixels are left out,
    and those that only the distorted image has count as π/2, weighted by their share.
    """

    name = "sam"
    parts = (maps.SAM, pooling.Mean)
    higher_is_better = False
    about = About("Yuhas et al. 1992", "0 to π", verified="a peer (sewar)")
    citation = "https://ntrs.nasa.gov/citations/19940012238"

    def _recipe_shares(self) -> tuple[float, float]:
        return 0.5, 0.5  # It sees colour itself, and did better beside L1.


@on_pixels
def _terms(x: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    return torch.cat([(x - y).square(), y], 1) * weight


@on_sums
def _relative(sums: Tensor, count: Tensor, loss: bool) -> Tensor:
    """One band's squared error over its squared mean, and whether that has no bound."""
    error, mean = (sums / count).split(1, 1)
    power = mean.square().clamp(min=1.0 if loss else 1e-12)
    return torch.cat([error / power, error.detach().masked_fill(mean.square() > 1e-12, 0)], 1)


def _by_band(picture: Picture, shape: torch.Size) -> Picture:
    data = picture.data.expand(shape).flatten(0, 1)[:, None]
    return Picture(data, picture.dtype, picture.gain, picture.offset)


class ERGAS(Metric):
    r"""The error of each spectral band as a share of that band's mean, as pansharpening reports it.

    It misses structure and visibility, as ``mse`` does.

    $$\frac{100}{\mathrm{ratio}} \sqrt{\operatorname{mean}_c \frac{\mathrm{MSE}_c}{\mu_c^2}}$$

    μ is the reference's mean. The score is infinite where a black band has an error. The loss
    counts μ as at least one level.

    >>> ERGAS()(torch.full((3, 8, 8), 0.55), torch.full((3, 8, 8), 0.5))
    tensor([2.5000])
    """

    name = "ergas"
    higher_is_better = False
    default_color = "channels"
    colors = COLORS
    has_kernel = takes_mask = spreads_nan = True
    about = About("Wald 2000", "0 up", verified="a peer (torchmetrics)")
    citation = "https://hal.archives-ouvertes.fr/hal-00395027"

    ratio = Option(4.0, positive, "The coarse pixels' size over the fine ones'.")

    def score(self, pair: Pair) -> Tensor:
        return self._root(pair, False)

    def loss(self, pair: Pair) -> Tensor:
        return self._root(pair, True)

    def _root(self, pair: Pair, loss: bool) -> Tensor:
        x, y = pair.pictures()
        shape, like = x.data.shape, x.data.new_empty(0, dtype=x.dtype)
        weight = numbers((1.0,), like)
        if pair.mask is not None:
            weight = pair.mask.expand(shape).flatten(0, 1)[:, None]
            weight = weight * safe.divide(like.new_ones(()), weight.mean((2, 3), True))
        sums = _terms(_by_band(x, shape), _by_band(y, shape), weight, summed="later")
        found = _relative(sums, numbers((shape[2:].numel(),), like), loss=loss).view(
            -1, shape[1], 2
        )
        root = safe.sqrt(pair.channel_mean(found[..., 0])) * (100 / self.ratio)
        return root if loss else root.masked_fill(found[..., 1].sum(1) > 0, torch.inf)

    def _recipe_shares(self) -> tuple[float, float]:
        return 0.5, 0.5
