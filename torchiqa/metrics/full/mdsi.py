"""The mean deviation similarity index (Nafchi, Shahkolaei, Hedjam and Cheriet 2016)."""

import math

import torch
from torch import Tensor

from torchiqa.core import filters, safe
from torchiqa.core.local import LocalMap
from torchiqa.core.metric import About, Metric
from torchiqa.core.picture import Pair
from torchiqa.maps.gms import PREWITT, gms_map
from torchiqa.transforms import color

_SPACE = ((0.2989, 0.5870, 0.1140), *color.LMN[1:])


class MDSI(Metric):
    """``mean(|z - mean z|) ** ¼``, where z is the fourth root of ``0.6 GS + 0.4 CS``.

    GS compares gradients, also with those of the two images' average, and CS colours. The score is
    blind to a uniform error and infinitely steep at 0, so the loss is the mean shortfall of each
    term, with no roots.

    >>> image = torch.rand(1, 3, 32, 32)
    >>> MDSI()(image, image)
    tensor([0.])
    """

    name = "mdsi"
    higher_is_better = False
    default_color = "channels"
    colors = ("channels",)
    about = About("Nafchi et al. 2016", "0 to about 0.8", verified="authors' values")

    @property
    def map_direction(self) -> bool:
        return True

    def _terms(self, pair: Pair) -> tuple[Tensor, Tensor]:
        """The shortfall of the plain similarities, and the term of the averaged image."""
        factor = filters.automatic_factor(*pair.distorted.data.shape[-2:])
        x, y = (color.mix(picture.levels(), _SPACE) for picture in pair.pictures(factor, "zeros"))
        a, b = x[:, :1], y[:, :1].expand_as(x[:, :1])
        direct, first, second = (
            gms_map(p, q, side=PREWITT, constant=c)
            for p, q, c in ((a, b, 140.0), (a, (a + b) / 2, 55.0), (b, (a + b) / 2, 55.0))
        )
        energy = (x[:, 1:].square() + y[:, 1:].square()).sum(1, keepdim=True) + 550
        recoloured = (x - y)[:, 1:].square().sum(1, keepdim=True) / energy
        return 0.6 * (1 - direct) + 0.4 * recoloured, 0.6 * (first - second)

    def local(self, pair: Pair) -> LocalMap:
        lost, fused = self._terms(pair)
        return LocalMap(1 - lost + fused)

    def score(self, pair: Pair) -> Tensor:
        values = self.local(pair).values.flatten(1)
        root, negative = safe.sqrt(safe.sqrt(values.abs())), values < 0
        turned = root * math.sqrt(0.5)  # The principal root of a negative number is at 45°.
        z = torch.stack([torch.where(negative, turned, root), turned * negative])
        distance = safe.sqrt((z - z.mean(-1, keepdim=True)).square().sum(0))
        return safe.power(distance.mean(1), 0.25)

    def loss(self, pair: Pair) -> Tensor:
        lost, fused = self._terms(pair)
        return (lost + fused.abs()).mean((1, 2, 3))
