"""The Haar wavelet-based perceptual similarity (Reisenhofer, Bosse, Kutyniok and Wiegand 2018)."""

import math

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.local import LocalMap
from torchiqa.core.metric import About, Metric
from torchiqa.core.picture import Pair, Picture
from torchiqa.kernels import shrink
from torchiqa.kernels.filter import Correlator
from torchiqa.transforms import color, filters

_C, _ALPHA = 30.0, 4.2
_HAAR = [filters.separable((1.0,) * n + (-1.0,) * n, filters.box(2 * n)) for n in (1, 2, 4)]


class HaarPSI(Metric):
    """``(logit(Σ w sigmoid(4.2 S) / Σ w) / 4.2)²``. The loss is ``1 - HaarPSI``.

    S compares the two finest Haar responses, and w is the third. Colour images add a term for I
    and Q, so, as in the authors' program, grey stored as RGB scores higher than grey.

    >>> image = torch.rand(1, 3, 32, 32)
    >>> HaarPSI()(image, image)
    tensor([1.])
    """

    name = "haarpsi"
    default_color = "channels"
    colors = ("channels",)
    about = About("Reisenhofer et al. 2018", "0 to 1", "yes", "authors' values")

    def score(self, pair: Pair) -> Tensor:
        correlate = Correlator(pair.backend)

        def responses(picture: Picture) -> tuple[Tensor, Tensor, Tensor]:
            yiq = color.mix(
                shrink.planes(picture, "channels", pair.backend, 2, "zeros").levels(), color.YIQ
            )
            first, second, weight = (
                torch.cat(
                    [correlate(yiq[:, :1], s, "zeros") for s in (haar, haar.transposed())], 1
                ).abs()
                for haar in _HAAR
            )
            if picture.data.shape[1] == 1:
                return first, second, weight
            i, q = (
                correlate(yiq[:, 1:], filters.separable(filters.box(2)), "zeros").abs().split(1, 1)
            )
            return torch.cat([first, i], 1), torch.cat([second, q], 1), weight

        x, y = pair.each("haar", responses)
        similar = (safe.similarity(x[0], y[0], _C) + safe.similarity(x[1], y[1], _C)) / 2
        weight = x[2].maximum(y[2])
        if similar.shape[1] == 3:
            weight = torch.cat([weight, weight.mean(1, keepdim=True)], 1)
        # Measured from the perfect value, so that identical images give exactly 1.
        best = 1 / (1 + math.exp(-_ALPHA))
        lost = -(_ALPHA * (similar - 1)).expm1() * torch.sigmoid(-_ALPHA * similar) * best
        lost = LocalMap(lost).weighted(weight).mean()
        return (1 + ((-lost / best).log1p() - (lost / (1 - best)).log1p()) / _ALPHA).square()
