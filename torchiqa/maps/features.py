"""The maps of Zhang's feature-based metrics: FSIM, VSI and SR-SIM.

Each multiplies the similarity of one feature by that of the gradient magnitude.
"""

import math
from typing import ClassVar

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.fusion import each, on_pixels
from torchiqa.core.inputs.pair import Pair, Picture, shrunk_each
from torchiqa.core.options import Option, positive
from torchiqa.core.registry import register
from torchiqa.maps import phase, residual, sdsp
from torchiqa.maps.base import Map
from torchiqa.maps.gms import SCHARR, gms_map
from torchiqa.transforms import color


def _colors(pair: Pair, factor: int) -> list[Picture]:
    return shrunk_each([pair.distorted, pair.reference], "channels", factor, "zeros")


def _chroma(x: Tensor, y: Tensor, constant: float, exponent: float, loss: bool) -> Tensor:
    """The product of two planes' similarities, to a small power.

    The authors take the real part of a complex power, which rewards a colour for being more
    wrong once the product is negative. A loss keeps each similarity positive instead.
    """
    similar = safe.similarity(x, y, constant)
    first, second = (safe.positive(similar) if loss else similar).split(1, 1)
    product = first * second
    size = safe.power(product.abs(), exponent)
    return torch.where(product < 0, size * math.cos(math.pi * exponent), size)


@on_pixels
def _fsim(
    first: Tensor, second: Tensor, edges: Tensor, *rgb: Tensor, loss: bool, constant: float
) -> Tensor:
    values = safe.similarity(first, second, constant) * edges
    if not rgb:
        return values
    x, y = (color.mix(image, color.YIQ[1:]) for image in rgb)
    return values * _chroma(x, y, 200, 0.03, loss)


@on_pixels
def _vsi(
    first: Tensor, second: Tensor, edges: Tensor, *rgb: Tensor, loss: bool, constant: float
) -> Tensor:
    x, y = (color.mix(image, color.LMN[1:]) for image in rgb)
    values = safe.similarity(first, second, constant) * safe.power(edges, 0.4)
    return values * _chroma(x, y, 130, 0.02, loss)


@on_pixels
def _sr_sim(first: Tensor, second: Tensor, edges: Tensor) -> Tensor:
    return safe.similarity(first, second, 0.4) * safe.sqrt(edges)


class _FeatureMap(Map):
    reach = 1
    spreads_nan = True

    downsample = Map.downsample.but(default="auto")

    def compute(self, pair: Pair, factor: int, loss: bool) -> Tensor:
        raise NotImplementedError

    def values(self, pair: Pair, factor: int) -> Tensor:
        return self.compute(pair, factor, False)

    def _loss_values(self, pair: Pair, factor: int) -> Tensor:
        return self.compute(pair, factor, True)

    def min_size(self) -> int:
        return self._side_for(4)

    def _edges(self, pair: Pair, factor: int, constant: float) -> Tensor:
        return gms_map(*pair.greys(factor, "zeros"), side=SCHARR, constant=constant)


@register("fsim")
class FSIM(_FeatureMap):
    """``S(PC; 0.85) S(G; 160)`` (Zhang, Zhang, Mou and Zhang 2011).

    S is ``(2ab + c) / (a² + b² + c)``, PC phase congruency and G the Scharr gradient magnitude.
    """

    chroma = Option(False, doc="Multiply by (S(I; 200) S(Q; 200)) ** 0.03, as FSIMc does.")
    phase_constant = Option(0.85, positive, "Steadies the phase term.", learnable=True)
    constant = Option(160, positive, "Steadies the gradient term.", learnable=True)

    def _configure(self) -> None:
        self.sees_color = self.chroma
        super()._configure()

    def compute(self, pair: Pair, factor: int, loss: bool) -> Tensor:
        inputs: list = [*phase.congruencies(pair, factor), self._edges(pair, factor, self.constant)]
        inputs += _colors(pair, factor) if self.chroma else []
        return _fsim(*inputs, loss=loss, constant=self.phase_constant)


@register("vsi")
class VSI(_FeatureMap):
    """``S(V; 1.27) S(G; 386) ** 0.4 (S(M; 130) S(N; 130)) ** 0.02`` (Zhang, Shen and Li 2014).

    V is SDSP saliency, and G the Scharr gradient magnitude of L in the LMN colour space.
    """

    default_color: ClassVar = "channels"
    colors = ("channels",)
    sees_color = True

    saliency_constant = Option(1.27, positive, "Steadies the saliency term.", learnable=True)
    constant = Option(386, positive, "Steadies the gradient term.", learnable=True)

    def compute(self, pair: Pair, factor: int, loss: bool) -> Tensor:
        rgb = _colors(pair, factor)
        x, y = each(color.mixed, rgb, rows=color.LMN[:1])
        edges = gms_map(x, y, side=SCHARR, constant=self.constant)
        salient = sdsp.saliencies(pair, factor)
        return _vsi(*salient, edges, *rgb, loss=loss, constant=self.saliency_constant)


class SRSIM(_FeatureMap):
    """``S(V; 0.4) S(G; 225) ** 0.5`` with spectral residual saliency V (Zhang and Li 2012)."""

    name = "sr_sim"

    def compute(self, pair: Pair, factor: int, loss: bool, fixed: bool = False) -> Tensor:
        """``fixed`` gives the saliency no gradient."""
        salient = [t.detach() if fixed else t for t in residual.saliencies(pair, factor)]
        return _sr_sim(*salient, self._edges(pair, factor, 225))
