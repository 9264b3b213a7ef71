"""Phase congruency (Kovesi 1999), as FSIM computes it."""

import math

import torch
from torch import Tensor, nn

from torchiqa.core import safe
from torchiqa.core.cache import cached
from torchiqa.core.picture import Pair
from torchiqa.kernels import selection, shrink
from torchiqa.transforms import frequency

BANK = frequency.Bank((6, 12, 24, 48), math.pi / 4.8, lowpass=True)
# Noise energy is Rayleigh: its mean plus two deviations, scaled by Kovesi's empirical 1.7.
_NOISE_MARGIN = (math.sqrt(math.pi / 2) + 2 * math.sqrt(2 - math.pi / 2)) / 1.7


@cached
def _noise_gains(height: int, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Per orientation, the squared threshold for a median power of 1 at the finest scale."""
    bank = frequency.log_gabor(BANK, height, width, dtype, device)
    impulse = torch.fft.ifft2(bank.sum(1)).real.square().sum((1, 2)) * (height * width)
    return _NOISE_MARGIN**2 * safe.divide(impulse, math.log(2) * bank[:, 0].square().sum((1, 2)))


class PhaseCongruency(nn.Module):
    """How well the phases of (N, 1, H, W) levels agree across scales, from 0 to 1."""

    def forward(self, x: Tensor) -> Tensor:
        size = (x.shape[-2], x.shape[-1], x.dtype, x.device)
        spectrum, gains = frequency.spectrum(x), _noise_gains(*size)
        energy = amplitude = torch.zeros_like(x)
        for orientation, filters in enumerate(frequency.log_gabor(BANK, *size)):
            even, odd = torch.view_as_real(torch.fft.ifft2(spectrum * filters)).unbind(-1)
            power = even.square() + odd.square()
            sum_even, sum_odd = even.sum(1, keepdim=True), odd.sum(1, keepdim=True)
            length = sum_even.square() + sum_odd.square()
            scatter = (even * sum_odd - odd * sum_even).abs().sum(1, keepdim=True)
            threshold = safe.sqrt(selection.median(power[:, 0].flatten(1)) * gains[orientation])
            agreed = (length - scatter) / (safe.sqrt(length) + 1e-4)
            energy = energy + (agreed - threshold[..., None, None]).relu()
            amplitude = amplitude + safe.sqrt(power).sum(1, keepdim=True)
        return energy / (amplitude + 1e-10)


_MODULE = PhaseCongruency()


def congruency(x: Tensor, backend: str) -> Tensor:
    return _MODULE(x)


def congruencies(pair: Pair, factor: int) -> tuple[Tensor, Tensor]:
    """Of both pictures, computed once for the map and its weights."""
    return pair.each(("pc", factor), lambda p: _MODULE(shrink.grey(pair, p, factor, "zeros")))
