"""Pyramids that are filtered in space."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchiqa.core import filters
from torchiqa.core.configured import Configured
from torchiqa.core.filters import Stencil
from torchiqa.core.fusion import each, together
from torchiqa.core.inputs import masks
from torchiqa.core.inputs.pair import Pair, Picture, shrunk_each
from torchiqa.core.options import Option, one_of, whole
from torchiqa.core.part import Part, can_skip
from torchiqa.core.tracing import is_transformed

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


class AveragePyramid(Configured):
    """An image or volume, and then ``levels - 1`` halvings by the means of 2×2 blocks.

    >>> import torch
    >>> [level.shape[-1] for level in AveragePyramid(3)(torch.rand(1, 1, 21, 21))]
    [21, 11, 6]
    """

    levels = Option(5, whole(1, 16), "How many scales there are. Fewer suit small images.")
    odd = Option(
        "mirror",
        one_of("mirror", "zeros", "zeros_after", "replicate"),
        "An odd side gets its last row again, as MS-SSIM's authors have it, or zeros first. With "
        "replicate, as in piq, both sides then get their first row again.",
    )

    def forward(self, x: Tensor) -> list[Tensor]:
        return [picture.levels() for picture in self.pictures(Picture(x, x.dtype))]

    def pictures(self, picture: Picture) -> list[Picture]:
        return [level[0] for level in self.side_by_side([picture])]

    def side_by_side(self, pictures: list[Picture]) -> list[list[Picture]]:
        """Each level of one or two pictures of the same size."""
        found, padding = [pictures], "symmetric" if self.odd == "mirror" else "zeros"
        for _ in range(self.levels - 1):
            if self.odd in ("zeros", "replicate") and not halves_evenly(pictures[0].data, 2):
                pictures = [Picture(_even(p.levels(), self.odd), p.dtype) for p in pictures]
            found.append(pictures := shrunk_each(pictures, "channels", 2, padding))
        return found


def halves_evenly(x: Tensor, step: int) -> bool:
    """Whether ``step`` divides every side. An exported program must not count on that."""
    return not is_transformed() and all(side % step == 0 for side in x.shape[2:])


def _even(x: Tensor, padding: str) -> Tensor:
    if is_transformed():
        return _even_for_any_size(x, padding)
    both = int(padding == "replicate" and any(side % 2 for side in x.shape[2:]))
    for dim in range(2 - x.dim(), 0):
        odd = x.shape[dim] % 2
        x = filters.pad_axis(x, dim, (both or odd, 0), padding)
        x = x.narrow(dim, 0, x.shape[dim] // 2 * 2)
    return x


def _even_for_any_size(x: Tensor, padding: str) -> Tensor:
    """The same, with no branch on a side."""
    odd: list[Any] = [side % 2 for side in x.shape[2:]]
    shifts = [functools.reduce(torch.sym_max, odd)] * len(odd) if padding == "replicate" else odd
    for dim, shift in enumerate(shifts, -len(odd)):
        side = x.shape[dim]
        halved = (side + shift) // 2 if padding == "replicate" else (side + 1) // 2
        places = torch.arange(2 * halved, device=x.device) + (1 - shift)
        x = filters.pad_axis(x, dim, (1, 0), padding).index_select(dim, places)
    return x


def scaled_pairs(pyramid: Any, pair: Pair, keep_color: bool = False) -> list[Pair]:
    """The pair's planes, or else its whole images, and its mask at each of a pyramid's levels."""
    sides = (pair.distorted, pair.reference) if keep_color else pair.pictures()
    if type(pyramid) is AveragePyramid and can_skip(pyramid):
        levels = pyramid.side_by_side(list(sides))
    else:
        x, y = ([Picture(t, t.dtype) for t in pyramid(side.levels())] for side in sides)
        levels = [list(both) for both in zip(x, y, strict=True)]
    first = {"zeros": "symmetric", "replicate": "replicate"}.get(getattr(pyramid, "odd", ""))
    found: list[Pair] = []
    for pictures in levels:
        smaller = (found[-1] if found else pair).of(*pictures)
        smaller.color = pair.color if keep_color else "channels"
        if found and smaller.mask is not None:
            both = smaller.mask, masks.holes_in(smaller.mask, smaller.holes)
            smaller.mask, smaller.holes = (
                masks.shrink(_even(t, first) if first else t, 2) for t in both
            )
        found.append(smaller)
    return found


class FilterPyramid(Part):
    """An image, and then smaller ones: each filtered, and halved.

    Args:
        stencils: The filter before each halving.
        padding: Such as ``valid`` or ``reflect``.
        start: The first row and column that are kept: 0 or 1.
    """

    def __init__(self, stencils: Sequence[Stencil], padding: str, start: int = 0) -> None:
        super().__init__()
        self.stencils, self.padding, self.start = tuple(stencils), padding, start

    def forward(self, x: Tensor) -> list[Tensor]:
        levels, start = [x], self.start
        for stencil in self.stencils:
            x = filters.correlate(x, stencil, self.padding, 1 if start else 2)
            levels.append(x := x[..., start::2, start::2] if start else x)
        return levels


class LaplacianPyramid(Configured):
    """``levels`` bands, finest first, then the remainder. The gain is 2 per level."""

    levels = Option(4, whole(0, 16), "How many bands there are.")

    def forward(self, x: Tensor) -> list[Tensor]:
        lows = [x]
        for _ in range(self.levels):
            lows.append(filters.correlate(lows[-1], _BINOMIAL, "reflect", 2))
        stuffed = together([
            functools.partial(filters.stuffed, coarse, height=fine.shape[2], width=fine.shape[3])
            for fine, coarse in zip(lows[:-1], lows[1:], strict=True)  # noqa: RUF007
        ])  # fmt: skip
        smooth = filters.correlate_each([(t, _BINOMIAL) for t in stuffed], "reflect")
        return [*each(filters.difference, lows[:-1], smooth), lows[-1]]


class SteerablePyramid(Configured):
    """The derivative down, then across, at each of ``levels``: the bands of VIF and RRED."""

    levels = Option(4, whole(1, 16), "How many scales there are.")

    def forward(self, x: Tensor) -> list[list[Tensor]]:
        lows = [filters.correlate(x, _FIRST_LOWPASS, "reflect")]
        for _ in range(self.levels - 1):
            lows.append(filters.correlate(lows[-1], _LOWPASS, "reflect", 2))
        bands = filters.correlate_each([(low, band) for low in lows for band in _BANDS], "reflect")
        return [bands[k : k + 2] for k in range(0, len(bands), 2)]
