"""The noise quality measure (Damera-Venkata et al. 2000)."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchiqa.core import checks, safe
from torchiqa.core.cache import cached
from torchiqa.core.metric import About, Metric
from torchiqa.core.picture import PEAK, Pair
from torchiqa.kernels import shrink
from torchiqa.transforms import frequency


@cached
def _octaves(height: int, width: int, device: torch.device) -> Tensor:
    """Peli's cosine-log filters: a low-pass and five octaves, in cycles per image."""
    v, u = (frequency.axis(n, "shifted", device) * n for n in (height, width))
    r = torch.hypot(v[:, None], u)
    low = (0.5 - 0.5 * (math.pi * (r + 2).log2()).cos()) * (r <= 2)
    offsets = [(r.clamp(min=1e-9).log2() - k).clamp(-1, 1) for k in range(1, 6)]
    return torch.stack([low, *(0.5 + 0.5 * (math.pi * offset).cos() for offset in offsets)])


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
    about = About(
        "Damera-Venkata et al. 2000", "dB, up to ∞", "with a pixel loss", "authors' values"
    )

    def __init__(self, *, angle: float = 180 / (3.5 * math.pi), **options: Any) -> None:
        super().__init__(**options)
        self.angle = checks.require_positive("angle", angle)

    def least_side(self) -> int:
        return 4

    def _bands(self, x: Tensor) -> Tensor:
        return torch.fft.ifft2(torch.fft.fft2(x) * _octaves(x.shape[2], x.shape[3], x.device)).real

    def score(self, pair: Pair) -> Tensor:
        theirs, ours = pair.each("nqm", lambda p: self._bands(shrink.grey(pair, p)))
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
        x, y = (picture.levels() for picture in shrink.both(pair))
        return safe.decibel_loss((self._bands(x - y).sum(1) / PEAK).square().mean((1, 2)))
