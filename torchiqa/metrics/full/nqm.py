"""The noise quality measure (Damera-Venkata et al. 2000)."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.configured import identity
from torchiqa.core.metric import About, Metric
from torchiqa.core.options import Option, positive
from torchiqa.core.picture import PEAK, Pair
from torchiqa.transforms import frequency


def _threshold(f: Tensor) -> Tensor:
    return (1 / (200 * frequency.sensitivity(f)))[:, None, None]


class NQM(Metric):
    """The signal-to-noise ratio, in dB, of five octaves after masking and thresholds.

    ``angle`` is the image's size in degrees; the default is that of the MeTriX MuX toolbox. The
    thresholds hide small errors, so the loss is that of PSNR for the octaves without them.

    >>> image = torch.rand(1, 3, 32, 32)
    >>> NQM()(image, image)
    tensor([inf])
    """

    name = "nqm"
    needs_float64 = True
    presets: ClassVar = {"paper": {"color": "luma8"}}
    about = About("Damera-Venkata et al. 2000", "dB, up to ∞", verified="authors' values")

    recipe_form = "weaker on large images"

    angle = Option(180 / (3.5 * math.pi), positive, "The image's size in degrees.")

    def assemble(self) -> None:
        self.pyramid = frequency.Octaves()

    def least_side(self) -> int:
        return 4

    def score(self, pair: Pair) -> Tensor:
        theirs, ours = pair.each(
            (identity(self.pyramid), "nqm"), lambda p: self.pyramid(pair.grey(p))
        )
        e, c = (
            safe.divide(b[:, 1:], b.cumsum(1)[:, :-1]) for b in (theirs.detach(), ours.detach())
        )
        number = torch.arange(1, 6, dtype=c.dtype, device=c.device)
        # The program takes this threshold at the band's number, not at its frequency.
        masked = (e.masked_fill(e.abs() > 1, 1) - c).abs() < 0.86 * c - 0.56 * _threshold(number)
        visible = _threshold(2**number / self.angle)
        signal = (ours[:, 1:] * (c.abs() >= visible)).sum(1)
        seen = (torch.where(masked, ours[:, 1:], theirs[:, 1:]) * (e.abs() >= visible)).sum(1)
        return safe.decibels(signal.square().mean((1, 2)), (signal - seen).square().mean((1, 2)))

    def loss(self, pair: Pair) -> Tensor:
        x, y = pair.planes()
        return safe.decibel_loss((self.pyramid(x - y).sum(1) / PEAK).square().mean((1, 2)))

    def recipe_loss(self, pair: Pair) -> Tensor:
        """Its octaves count cycles per image, so beside L1's its gradient grows with the side."""
        return self.loss(pair) * min(1, 256 / pair.distorted.data.shape[2:].numel() ** 0.5)
