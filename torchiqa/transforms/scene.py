"""Normalised luminance and its signed moments, the core of BRISQUE, NIQE and their kin."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchiqa.core import filters, safe
from torchiqa.core.fusion import fusable

FLAT = 1e-9
"""A response below this, in levels, is 0 in exact arithmetic. Left alone, its sign would be
rounding noise, and fits that count signs would depend on the machine."""
PAIR_OFFSETS = ((0, 1), (1, 0), (1, 1), (1, -1))


def denoised(response: Tensor) -> Tensor:
    """``response`` with rounding noise set to 0. The gradient passes straight through."""
    return response - response.detach() * (response.abs() < FLAT)


class Window(NamedTuple):
    size: int
    padding: str

    def taps(self) -> filters.Taps:
        return filters.gaussian(self.size, self.size / 6)


def local_deviation(x: Tensor, window: Window) -> tuple[Tensor, Tensor]:
    """The local mean and standard deviation."""
    mean, square = (filters.blur(t, window.taps(), window.padding) for t in (x, x * x))
    return mean, safe.sqrt((square - mean.square()).abs())


@fusable
def normalised(x: Tensor, *, window: Window) -> Tensor:
    """``(x - μ) / (σ + 1)`` in a Gaussian window whose side is 6 σ, for levels in float64."""
    mean, deviation = local_deviation(x, window)
    return denoised(x - mean) / (deviation + 1)


def blocks(x: Tensor, height: int, width: int) -> Tensor:
    """The whole blocks of (N, C, H, W), row by row: (N, C, blocks, height, width)."""
    down, across = x.shape[2] // height, x.shape[3] // width
    x = x[..., : down * height, : across * width]
    return (
        x.unflatten(3, (across, width)).unflatten(2, (down, height)).transpose(3, 4).flatten(2, 3)
    )


def _moments(v: Tensor) -> Tensor:
    parts = (v.abs(), v.clamp(max=0).square(), v.clamp(min=0).square(), v < 0, v > 0)
    return torch.stack([part.to(v.dtype).mean(-1) for part in parts], -1)


@fusable
def signed_moments(x: Tensor, *, height: int, width: int, pairs: bool) -> Tensor:
    """Five means for each block, and with ``pairs`` for its products with its four neighbours.

    The shape is (N, C, blocks, 1 or 5, 5). The means are of |v|, of v² where v < 0 and where v > 0,
    and of those two conditions. Neighbours wrap round inside the block.
    """
    z = blocks(x, height, width)
    products = (z * z.roll(offset, (-2, -1)) for offset in PAIR_OFFSETS * pairs)
    return torch.stack([_moments(v.flatten(-2)) for v in (z, *products)], -2)
