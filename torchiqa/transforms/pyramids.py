"""Laplacian and steerable pyramids, filtered in space."""

import math

from torch import Tensor, nn

from torchiqa.transforms import filters
from torchiqa.transforms.filters import Correlate, Stencil

_BINOMIAL = filters.separable(tuple(math.sqrt(2) * tap / 16 for tap in (1, 4, 6, 4, 1)))


def _octant(triangle: tuple[tuple[int, ...], ...], gain: float = 1) -> Stencil:
    """A filter that flips and transposing leave alone, from one eighth of it in units of 1e-8."""
    reach = len(triangle) - 1
    folded = [reach - abs(i - reach) for i in range(2 * reach + 1)]
    rows = ((gain * 1e-8 * triangle[min(i, j)][abs(i - j)] for j in folded) for i in folded)
    return Stencil(tuple(tuple(row) for row in rows))


# Simoncelli's "sp5" taps as in pyrtools (MIT licence, (c) 2016 LabForComputationalVision).
_FIRST_LOWPASS = _octant(((341614, -1551246, -3848215), (5586982, 15925570), (40304148,)))
_LOWPASS = _octant(
    (
        (85404, -244917, -387812, -944432, -962054),
        (-523281, -661117, 410600, 1002988),
        (1396746, 3277038, 3981393),
        (6426333, 8169618),
        (10096540,),
    ),
    gain=2,
)
_HALF_BAND = [
    tuple(1e-8 * tap for tap in row + row[2::-1])
    for row in (
        (277643, 496194, 1026699, 1455399),
        (-986904, -893064, 1189859, 2755155),
        (-1021852, -3075356, -8226445, -11732297),
    )
]
_BAND = Stencil((*_HALF_BAND, (0.0,) * 7, *(tuple(-t for t in row) for row in _HALF_BAND[::-1])))
_BANDS = (_BAND, _BAND.transposed())


class LaplacianPyramid(nn.Module):
    """``levels`` bands, finest first, then the remainder. The gain is 2 per level."""

    def __init__(self, levels: int = 4) -> None:
        super().__init__()
        self.levels = levels

    def forward(self, x: Tensor, correlate: Correlate = filters.correlate) -> list[Tensor]:
        bands = []
        for _ in range(self.levels):
            coarse = correlate(x, _BINOMIAL, "reflect", 2)
            stuffed = coarse.new_zeros(x.shape)
            stuffed[..., ::2, ::2] = coarse
            bands.append(x - correlate(stuffed, _BINOMIAL, "reflect"))
            x = coarse
        return [*bands, x]


class SteerablePyramid(nn.Module):
    """The derivative down, then across, at each of ``levels``: the bands of VIF and RRED."""

    def __init__(self, levels: int = 4) -> None:
        super().__init__()
        self.levels = levels

    def forward(self, x: Tensor, correlate: Correlate = filters.correlate) -> list[list[Tensor]]:
        x, bands = correlate(x, _FIRST_LOWPASS, "reflect"), []
        for level in range(self.levels):
            if level:
                x = correlate(x, _LOWPASS, "reflect", 2)
            bands.append([correlate(x, band, "reflect") for band in _BANDS])
        return bands
