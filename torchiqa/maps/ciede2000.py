"""The colour difference CIEDE2000 (CIE 142-2001; Sharma, Wu and Dalal 2005).

Hues are unit vectors here, and not angles, so that almost no trigonometry is needed.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.fusion import on_pixels
from torchiqa.core.inputs import color, hdr
from torchiqa.core.inputs.pair import Pair
from torchiqa.core.registry import register
from torchiqa.maps.base import Map

# scikit-image's matrix and D65 white.
_XYZ: Any = tuple(
    tuple(entry / white for entry in row)
    for row, white in (
        ((0.412453, 0.357580, 0.180423), 0.95047),
        ((0.212671, 0.715160, 0.072169), 1.0),
        ((0.019334, 0.119193, 0.950227), 1.08883),
    )
)
Vector = tuple[Tensor, Tensor]


def lab(levels: Tensor) -> Tensor:
    t = color.mix(hdr.linear(levels), _XYZ)
    x, y, z = torch.where(t > 0.008856, hdr.cube_root(t, 0.008), 7.787 * t + 16 / 116).split(1, 1)
    return torch.cat([116 * y - 16, 500 * (x - y), 200 * (y - z)], 1)


def _polar(a: Tensor, b: Tensor) -> tuple[Tensor, Vector]:
    """The length, and the direction or (0, 0)."""
    none = a.square() + b.square() < 1e-16
    length = (a.square() + b.square()).masked_fill(none, 1).sqrt()
    gain = (1 / length).masked_fill(none, 0)
    return length.masked_fill(none, 0), (a * gain, b * gain)


def _turned(u: Vector, v: Any) -> Vector:
    return u[0] * v[0] - u[1] * v[1], u[0] * v[1] + u[1] * v[0]


def _by(degrees: float) -> tuple[float, float]:
    return math.cos(math.radians(degrees)), math.sin(math.radians(degrees))


def _vividness(chroma: Tensor) -> Tensor:
    power = (chroma / 25).clamp(min=1e-4) ** 7
    return (power / (power + 1)).sqrt()


def _mean_hue(u: Vector, v: Vector) -> Vector:
    """The middle of the shorter arc. Between opposite hues, the standard's choice."""
    cross = u[0] * v[1] - u[1] * v[0]
    upper = (u[1] > 0) | ((u[1] == 0) & (u[0] > 0))
    rises, near = (cross > 0) | ((cross == 0) & upper), u[0] * v[0] + u[1] * v[1] >= 0
    square = v[1] - u[1], u[0] - v[0]
    a, b = (
        torch.where(near, u[k] + v[k], torch.where(rises, square[k], -square[k])) for k in (0, 1)
    )
    return _polar(a, b)[1]


def _sine(x: Tensor) -> Tensor:
    """Up to 60°, to double precision."""
    series: Any = 0.0
    for k in reversed(range(9)):
        series = x.square() * series + (-1) ** k / math.factorial(2 * k + 1)
    return x * series


def lab_difference(first: Tensor, second: Tensor, tolerances: color.Row = (1, 1, 1)) -> Tensor:
    """ΔE between (N, 3, H, W) colours in CIELAB. The ``tolerances`` are its kL, kC and kH."""
    k_l, k_c, k_h = tolerances
    (l1, a1, b1), (l2, a2, b2) = first.split(1, 1), second.split(1, 1)
    stretch = 1.5 - 0.5 * _vividness((_polar(a1, b1)[0] + _polar(a2, b2)[0]) / 2)
    (c1, u), (c2, v) = _polar(a1 * stretch, b1), _polar(a2 * stretch, b2)
    chroma, hue, middle = (c1 + c2) / 2, _mean_hue(u, v), ((l1 + l2) / 2 - 50).square()
    twice = _turned(hue, hue)
    waves = _turned(hue, _by(-30)), twice, _turned(_turned(twice, hue), _by(6))
    t = 1 - 0.17 * waves[0][0] + 0.24 * waves[1][0] + 0.32 * waves[2][0]
    t = t - 0.20 * _turned(_turned(twice, twice), _by(-63))[0]
    chord = (v[1] - u[1]) * hue[0] - (v[0] - u[0]) * hue[1]
    x = (l2 - l1) / (k_l + k_l * 0.015 * middle / (20 + middle).sqrt())
    y = (c2 - c1) / (k_c + k_c * 0.045 * chroma)
    z = safe.sqrt(c1 * c2) * chord / (k_h + k_h * 0.015 * chroma * t)
    along, across = _turned(hue, _by(-275))
    blue = across.atan2(along.masked_fill(chroma <= 0, 1)) / math.radians(25)
    bell = (-blue.square()).exp().masked_fill((hue[1] >= 0) & (blue > 0), 0)  # It ends at 360°.
    rotation = 2 * _vividness(chroma) * _sine(math.pi / 3 * bell)
    return safe.sqrt(x.square() + y.square() + z.square() - rotation * y * z)


@on_pixels
def _difference(x: Tensor, y: Tensor) -> Tensor:
    return lab_difference(lab(y), lab(x))


@register("ciede2000")
class CIEDE2000(Map):
    """ΔE between two pixels' sRGB colours. About 1 can just be seen in large, flat patches.

    It knows no masking and no viewing distance, and it jumps a little between opposite hues.
    """

    higher_is_better = False
    default_color = "channels"
    colors = ("channels",)
    has_kernel = sees_color = True
    neutral = None
    _takes_light = "sdr"

    def values(self, pair: Pair, factor: int) -> Tensor:
        color.require_color(pair.distorted.data)
        return _difference(*pair.pictures(factor))

    def _direct_mean(self, pair: Pair, loss: bool) -> Tensor | None:
        if pair.mask is not None:
            return None
        color.require_color(pair.distorted.data)
        x, y = pair.pictures(self._shrink_factor(pair))
        return _difference(x, y, summed=True)[:, 0] / x.data.shape[2:].numel()
