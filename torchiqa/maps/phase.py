"""Phase congruency (Kovesi 1999), as FSIM computes it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.cache import cached
from torchiqa.core.fusion import each, fusable, on_pixels
from torchiqa.core.inputs.pair import Pair
from torchiqa.core.part import Part
from torchiqa.core.tracing import is_differentiated
from torchiqa.transforms import frequency, selection

# Noise energy is Rayleigh: its mean plus two deviations, scaled by Kovesi's empirical 1.7.
_NOISE_MARGIN = (math.sqrt(math.pi / 2) + 2 * math.sqrt(2 - math.pi / 2)) / 1.7
_LEAST = (1e-4, 1e-10)
"""Added to the length of the summed responses, and to their summed amplitudes."""


@cached
def _bank(
    height: int, width: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The filters, and per orientation the squared threshold for a median power of 1."""
    bank = frequency.log_gabor(frequency.KOVESI, height, width, dtype, device)
    impulse = torch.fft.ifft2(bank.sum(1)).real.square().sum((1, 2)) * (height * width)
    finest = math.log(2) * bank[:, 0].square().sum((1, 2))
    return bank, _NOISE_MARGIN**2 * safe.divide(impulse, finest)


@on_pixels
def _finest_powers(even: Tensor, odd: Tensor) -> Tensor:
    return even.square() + odd.square()


@on_pixels
def _agreement(
    evens: Tensor, odds: Tensor, middles: Tensor, gains: Tensor, least: tuple[float, float]
) -> Tensor:
    """From the responses at each orientation and scale, in that order."""
    scales, energies = evens.shape[1] // gains.shape[1], []
    by_orientation = middles.split(middles.shape[1] // gains.shape[1], 1)
    medians = torch.cat([own.mean(1, keepdim=True) for own in by_orientation], 1)
    for even, odd in zip(evens.split(scales, 1), odds.split(scales, 1), strict=True):
        sum_even, sum_odd = even.sum(1, keepdim=True), odd.sum(1, keepdim=True)
        length = sum_even.square() + sum_odd.square()
        scatter = (even * sum_odd - odd * sum_even).abs().sum(1, keepdim=True)
        energies.append((length - scatter) / (safe.sqrt(length) + least[0]))
    energy = (torch.cat(energies, 1) - safe.sqrt(medians * gains)).relu().sum(1, keepdim=True)
    amplitude = safe.sqrt(evens.square() + odds.square()).sum(1, keepdim=True)
    return energy / (amplitude + least[1])


def _of_each(images: list[Tensor], bank: Callable, least: tuple[float, float]) -> list[Tensor]:
    first = images[0]
    filters, gains = bank(first.shape[2], first.shape[3], first.dtype, first.device)
    responses = (torch.fft.ifft2(frequency.spectrum(x) * filters.flatten(0, 1)) for x in images)
    evens, odds = zip(*(torch.view_as_real(t).unbind(-1) for t in responses), strict=True)
    finest = ([t[:, :: filters.shape[1]] for t in parts] for parts in (evens, odds))
    found = selection.middles([t.flatten(0, 1).flatten(1) for t in each(_finest_powers, *finest)])
    middles = [t.view(len(x), -1, 1, 1) for t, x in zip(found, images, strict=True)]
    each_gains = [gains.view(1, -1, 1, 1)] * len(images)
    return each(_agreement, evens, odds, middles, each_gains, least=least)


@fusable
def phase_congruency(x: Tensor, *, bank: Callable, least: tuple[float, float]) -> Tensor:
    return _of_each([x], bank, least)[0]


def congruency(x: Tensor) -> Tensor:
    """How well the phases of (N, 1, H, W) levels agree across scales, from 0 to 1."""
    return phase_congruency(x, bank=_bank, least=_LEAST)


class PhaseCongruency(Part):
    """``congruency`` as a module."""

    def forward(self, x: Tensor) -> Tensor:
        return congruency(x)


def congruencies(pair: Pair, factor: int) -> tuple[Tensor, Tensor]:
    """Of both pictures, computed once for the map and its weights."""

    def work(greys: list[Tensor]) -> list[Tensor]:
        if len(greys) == 1:
            return [congruency(greys[0])]
        if any(map(is_differentiated, greys)):
            return _of_each(greys, _bank, _LEAST)
        return list(congruency(torch.cat(greys)).split([len(x) for x in greys]))

    return pair.on_greys(("pc", factor), work, factor, "zeros")
