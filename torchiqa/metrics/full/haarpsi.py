"""The Haar wavelet-based perceptual similarity (Reisenhofer, Bosse, Kutyniok and Wiegand 2018)."""

import math

import torch
from torch import Tensor

from torchiqa.core import filters, safe
from torchiqa.core.configured import identity
from torchiqa.core.filters import correlate
from torchiqa.core.local import LocalMap
from torchiqa.core.metric import About, Metric
from torchiqa.core.picture import Pair, Picture
from torchiqa.transforms import color
from torchiqa.transforms.wavelet import HaarBank

_C, _ALPHA = 30.0, 4.2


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
    about = About("Reisenhofer et al. 2018", "0 to 1", verified="authors' values")

    recipe_form = "with signs"

    def assemble(self) -> None:
        self.pyramid = HaarBank()

    def score(self, pair: Pair) -> Tensor:
        return self._score(pair, False)

    def recipe_loss(self, pair: Pair) -> Tensor:
        """By their sizes alone, a reversed edge would pass for the right one, and stay."""
        return 1 - self._score(pair, True)

    def _score(self, pair: Pair, signed: bool) -> Tensor:
        def responses(picture: Picture) -> tuple[Tensor, Tensor, Tensor]:
            yiq = color.mix(picture.shrunk("channels", 2, "zeros").levels(), color.YIQ)
            first, second, weight = self.pyramid(yiq[:, :1])
            if picture.data.shape[1] == 1:
                return first, second, weight
            i, q = correlate(yiq[:, 1:], filters.separable(filters.box(2)), "zeros").split(1, 1)
            return torch.cat([first, i], 1), torch.cat([second, q], 1), weight

        x, y = pair.each((identity(self.pyramid), "haar"), responses)
        if not signed:
            x, y = (tuple(band.abs() for band in side) for side in (x, y))  # type: ignore[assignment]
        similar = (safe.similarity(x[0], y[0], _C) + safe.similarity(x[1], y[1], _C)) / 2
        weight = x[2].abs().maximum(y[2].abs()).detach() if signed else x[2].maximum(y[2])
        if similar.shape[1] == 3:
            weight = torch.cat([weight, weight.mean(1, keepdim=True)], 1)
        # Measured from the perfect value, so that identical images give exactly 1.
        best = 1 / (1 + math.exp(-_ALPHA))
        lost = -(_ALPHA * (similar - 1)).expm1() * torch.sigmoid(-_ALPHA * similar) * best
        lost = LocalMap(lost).weighted(weight).mean()
        return (1 + ((-lost / best).log1p() - (lost / (1 - best)).log1p()) / _ALPHA).square()
