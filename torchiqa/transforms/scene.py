"""Normalised luminance and its signed moments, the core of BRISQUE, NIQE and their kin."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchiqa.core import filters, safe
from torchiqa.core.cache import numbers
from torchiqa.core.fusion import fusable, on_pixels, quotient

FLAT = 1e-9
"""A response below this, in levels, is 0 in exact arithmetic. Left alone, its sign would be
rounding noise, and fits that count signs would depend on the machine."""
PAIR_OFFSETS = ((0, 1), (1, 0), (1, 1), (1, -1))


def denoised(response: Tensor) -> Tensor:
    """``response`` with rounding noise set to 0. The gradient passes straight through."""
    return response - response.detach().masked_fill(response.abs() >= FLAT, 0)


class Window(NamedTuple):
    size: int
    padding: str

    def taps(self) -> filters.Taps:
        return filters.gaussian(self.size, self.size / 6)


def local_deviation(x: Tensor, window: Window) -> tuple[Tensor, Tensor]:
    """The local mean and standard deviation."""
    stencil = filters.separable(window.taps())
    mean, square = (filters.correlate(t, stencil, window.padding) for t in (x, x * x))
    return mean, safe.sqrt((square - mean.square()).abs())


@on_pixels
def _normalised(x: Tensor, window: Window) -> Tensor:
    mean, deviation = local_deviation(x, window)
    return denoised(x - mean) / (deviation + 1)


@fusable
def normalised(x: Tensor, *, window: Window) -> Tensor:
    """``(x - μ) / (σ + 1)`` in a Gaussian window whose side is 6 σ, for levels in float64."""
    return _normalised(x, window=window)


def blocks(x: Tensor, height: int, width: int) -> Tensor:
    """The whole blocks of (N, C, H, W), row by row: (N, C, blocks, height, width)."""
    down, across = x.shape[2] // height, x.shape[3] // width
    x = x[..., : down * height, : across * width]
    return (
        x.unflatten(3, (across, width)).unflatten(2, (down, height)).transpose(3, 4).flatten(2, 3)
    )


@on_pixels
def _moments(z: Tensor, *neighbours: Tensor) -> Tensor:
    parts, zero = [], z.detach() * 0
    for v in (z, *(z * other for other in neighbours)):
        parts += [v.abs(), v.clamp(max=0).square(), v.clamp(min=0).square()]
        parts += [zero.masked_fill(v < 0, 1), zero.masked_fill(v > 0, 1)]
    return torch.cat(parts, 1)


@fusable
def signed_moments(x: Tensor, *, height: int, width: int, pairs: bool) -> Tensor:
    """Five means for each block, and with ``pairs`` for its products with its four neighbours.

    The shape is (N, C, blocks, 1 or 5, 5). The means are of |v|, of v² where v < 0 and where v > 0,
    and of those two conditions. Neighbours wrap round inside the block.
    """
    z = blocks(x, height, width)
    views = [z.flatten(0, 2)[:, None]]
    if pairs:
        wrapped = torch.cat([views[0][..., -1:], views[0], views[0][..., :1]], 3)
        wrapped = torch.cat([wrapped[:, :, -1:], wrapped], 2)
        views += [wrapped.narrow(2, 1 - i, height).narrow(3, 1 - j, width) for i, j in PAIR_OFFSETS]
    means = quotient(_moments(*views, summed="later"), numbers((height * width,), x))
    return means.reshape(*z.shape[:3], -1, 5)
