"""Gradient magnitude similarity (Xue, Zhang, Mou and Bovik 2014, doi:10.1109/TIP.2013.2293423)."""

from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from torchiqa.core import filters, safe
from torchiqa.core.fusion import fusable
from torchiqa.core.inputs import color as colors
from torchiqa.core.inputs.pair import Pair
from torchiqa.core.inputs.policy import COLORS
from torchiqa.core.local import LocalMap
from torchiqa.core.options import Option, positive
from torchiqa.core.registry import register
from torchiqa.maps.base import PADDING, Map

PREWITT = 1 / 3
SCHARR = 3 / 16


def slopes(x: Tensor, side: float, padding: str = "zeros") -> list[Tensor]:
    """By the operator [side, 1 - 2 side, side]ᵀ [1, 0, -1] and its transpose."""
    across = filters.separable((side, 1 - 2 * side, side), (1.0, 0.0, -1.0))
    return [filters.correlate(x, stencil, padding) for stencil in (across, across.transposed())]


def magnitude(x: Tensor, side: float, padding: str = "zeros") -> Tensor:
    return length(*slopes(x, side, padding))


def length(dx: Tensor, dy: Tensor) -> Tensor:
    size = safe.sqrt(dx.square() + dy.square())
    return torch.where(size < safe.NOISE, size.detach(), size)


@fusable
def gms_map(
    x: Tensor,
    y: Tensor,
    *,
    side: float,
    constant: float | Tensor,
    padding: str = "zeros",
    masking: float = 0.0,
) -> Tensor:
    """``1 - (a - b)² / (a² + b² - masking a b + constant)`` for the magnitudes of two planes."""
    a, b = magnitude(x, side, padding), magnitude(y, side, padding)
    return 1 - (a - b).square() / (a.square() + b.square() - masking * a * b + constant)


@fusable
def gms_pooled(
    x: Tensor,
    y: Tensor,
    *,
    side: float,
    constant: float | Tensor,
    padding: str,
    color: str,
    factor: int,
    edge: str,
    deviation: bool,
    sample: bool,
    loss: bool,
) -> Tensor:
    """The mean or standard ``deviation`` of the shrunk images' map. A loss measures it from 1."""
    x, y = (colors.shrunk(t, color=color, factor=factor, padding=edge) for t in (x, y))
    local = LocalMap(gms_map(x, y, side=side, constant=constant, padding=padding))
    if not deviation:
        return local.mean(local.shortfall() if loss else None)
    if loss:
        return local.norm(local.shortfall(), 2)
    spread = local.norm(local.values - local.mean(keepdim=True), 2)
    return spread * local.sample_factor() if sample else spread


@register("gms")
class GMS(Map):
    """The map of GMSD: ``(2ab + constant) / (a² + b² + constant)``.

    a and b are the Prewitt gradient magnitudes of the halved images. The authors halve at every
    size, so ``downsample="auto"`` is 2.
    """

    colors = COLORS
    has_kernel = spreads_nan = True
    reach = 1
    presets: ClassVar = {"paper": {"color": "luma8"}}
    operator: ClassVar = PREWITT
    shrink_padding: ClassVar = "zeros"

    constant = Option(170, positive, "Steadies flat regions, in squared levels.", learnable=True)
    padding = PADDING.but(default="zeros")
    downsample = Map.downsample.but(default=2)

    def _shrink_factor(self, pair: Pair) -> int:
        return self.downsample if isinstance(self.downsample, int) else 2

    def values(self, pair: Pair, factor: int) -> Tensor:
        return self._call(pair, factor)()

    def _calls_at_scales(self, scaled: list[tuple[Pair, int]], loss: bool) -> list[partial] | None:
        return [self._call(pair, factor) for pair, factor in scaled]

    def _call(self, pair: Pair, factor: int) -> partial:
        x, y = pair.pictures(factor, self._edge())
        return partial(
            gms_map, x, y, side=self.operator, constant=self.constant, padding=self.padding
        )

    def _direct_mean(self, pair: Pair, loss: bool) -> Tensor | None:
        return self._pooled(pair, False, False, loss)

    def _direct_deviation(self, pair: Pair, loss: bool, sample: bool) -> Tensor | None:
        return self._pooled(pair, True, sample, loss)

    def _edge(self) -> str:
        return self.shrink_padding if self.padding == "zeros" else "symmetric"

    def _pooled(self, pair: Pair, deviation: bool, sample: bool, loss: bool) -> Tensor | None:
        if pair.mask is not None:
            return None
        x, y, factor, edge = pair.distorted, pair.reference, self._shrink_factor(pair), self._edge()
        color = x.conversion(pair.color)
        if factor > 2 or (
            color != "channels" and (colors.GREYS[color].rounded or x.data.shape[1] == 1)
        ):
            (x, y), color, factor = pair.pictures(factor, edge), "channels", 1
        return gms_pooled(
            x, y, side=self.operator, constant=self.constant, padding=self.padding,
            color=color, factor=factor, edge=edge, deviation=deviation, sample=sample, loss=loss,
        )  # fmt: skip


@register("gsim")
class GSIM(GMS):
    """Gu's gradient similarity: the same formula with the Scharr operator, at full size."""

    operator: ClassVar = SCHARR
    shrink_padding: ClassVar = "symmetric"

    downsample = Map.downsample.but(default=1)

    def _shrink_factor(self, pair: Pair) -> int:
        return Map._shrink_factor(self, pair)
