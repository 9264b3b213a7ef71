"""Fits of the distributions that natural scene statistics follow.

A generalised Gaussian's shape is the nearest entry of the authors' table. Its gradient is that of
linear interpolation in the table.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.cache import cached
from torchiqa.core.fusion import on_pixels, on_sums

LEAST_SHAPE, MOST_SHAPE = 0.2, 10.0
_STEP = 0.001
_DEGENERATE_WEIBULL = 10_000.0
_LEAST_SPREAD = 1e-9
_NEWTON_STEPS = 5


@cached
def _table(least: float, device: torch.device) -> tuple[Tensor, Tensor]:
    """Shapes, and at each the ratio ``mean(v²) / mean(|v|)²``, which falls as the shape grows."""
    first, last = round(least / _STEP), round(MOST_SHAPE / _STEP)
    shapes = torch.arange(first, last + 1, dtype=torch.float64, device=device) * _STEP
    return shapes, ((1 / shapes).lgamma() + (3 / shapes).lgamma() - 2 * (2 / shapes).lgamma()).exp()


@cached
def _intervals(least: float, inverse: bool, device: torch.device) -> tuple[Tensor, Tensor]:
    """Of the negated or ``inverse`` ratios, the inner edges and the rows (below, above, index)."""
    _, ratios = _table(least, device)
    rising = 1 / ratios if inverse else -ratios
    index = torch.arange(len(rising) - 1, dtype=rising.dtype, device=device)
    return rising[1:-1], torch.stack([rising[:-1], rising[1:], index])


def _as_channels(x: Tensor) -> Tensor:
    """From (..., K) to a formula's (1, K, 1, M)."""
    return x.reshape(-1, x.shape[-1]).T[None, :, None]


def _found(values: Tensor, least: float, inverse: bool) -> Tensor:
    """For (1, 1, 1, M) values, the rows of ``_intervals`` that hold them: (1, 3, 1, M)."""
    edges, rows = _intervals(least, inverse, values.device)
    places = torch.searchsorted(edges, values.detach().flatten().contiguous())
    return rows.index_select(1, places)[None, :, None]


def _shape(values: Tensor, rows: Tensor, least: float, up_from: float) -> Tensor:
    """The table's shape below each value, or the next if the value is ``up_from`` the way there."""
    below, above, index = rows.split(1, 1)
    part = ((values - below) / (above - below)).clamp(0, 1)
    place = torch.where(part >= up_from, index + 1, index)
    return least + _STEP * safe.with_gradient_of(place, part)


_shapes = on_pixels(_shape)


def _looked_up(falling: Tensor, least: float, up_from: float) -> Tensor:
    values = -falling.reshape(1, 1, 1, -1)
    found = _shapes(values, _found(values, least, False), least=least, up_from=up_from)
    return found.view(falling.shape)


def shape_of_ratio(ratio: Tensor) -> Tensor:
    """The shape whose ``mean(v²) / mean(|v|)²`` is nearest."""
    return _looked_up(ratio, LEAST_SHAPE, 0.5)


def largest_shape(ratio: Tensor, least: float, beyond: float) -> Tensor:
    """The largest shape whose ratio is at least ``ratio``, or ``beyond`` past the table's end."""
    _, ratios = _table(least, ratio.device)
    return _looked_up(ratio, least, 1.0).masked_fill(ratio <= ratios[-1], beyond)


@on_pixels
def _ratio(size: Tensor, power: Tensor) -> Tensor:
    return safe.divide(power, size.square(), 1e3)


def gaussian_shape(size: Tensor, power: Tensor) -> Tensor:
    """From ``mean(|v|)`` and ``mean(v²)``. All zeros give the least shape."""
    ratio = _ratio(size.reshape(1, 1, 1, -1), power.reshape(1, 1, 1, -1))
    return shape_of_ratio(ratio).view(size.shape)


def fit_gaussian(values: Tensor) -> tuple[Tensor, Tensor]:
    """The shape and the mean square, along the last dimension. No mean is removed."""
    power = values.square().mean(-1)
    return gaussian_shape(values.abs().mean(-1), power), power


def _log_gamma(x: Tensor) -> Tensor:
    """``lgamma`` in steps that a formula may take: Stirling's series at x + 10, to about 1e-14."""
    product, z, series = x, x + 10, x * 0
    for k in range(1, 10):
        product = product * (x + k)
    for term in (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = series / z.square() + term
    return (z - 0.5) * z.log() - z + series / z + math.log(2 * math.pi) / 2 - product.log()


class Asymmetric(NamedTuple):
    """An asymmetric generalised Gaussian. A side with no samples has a mean square of 0."""

    shape: Tensor
    left: Tensor
    right: Tensor

    def scales(self) -> tuple[Tensor, Tensor]:
        gain = ((_log_gamma(1 / self.shape) - _log_gamma(3 / self.shape)) / 2).exp()
        return safe.sqrt(self.left) * gain, safe.sqrt(self.right) * gain

    def mean(self) -> Tensor:
        left, right = self.scales()
        return (right - left) * (_log_gamma(2 / self.shape) - _log_gamma(1 / self.shape)).exp()

    def one_sided(self) -> Tensor:
        return (self.left == 0) | (self.right == 0)


@on_pixels
def _sides(moments: Tensor) -> Tensor:
    size, negative, positive, below, above = moments.split(1, 1)
    left, right = safe.divide(negative, below), safe.divide(positive, above)
    g = safe.sqrt(safe.divide(left, right))
    ratio = safe.divide(size.square(), negative + positive) * (g**3 + 1) * (g + 1) / (g**2 + 1) ** 2
    return torch.cat([ratio, left, right], 1)


@on_pixels
def _described(sides: Tensor, rows: Tensor, features: Callable) -> Tensor:
    ratio, left, right = sides.split(1, 1)
    shape = _shape(ratio, rows, LEAST_SHAPE, 0.5).masked_fill(
        (left == 0) | (right == 0), LEAST_SHAPE
    )
    return torch.cat(list(features(Asymmetric(shape, left, right))), 1)


def describe_asymmetric(moments: Tensor, features: Callable[[Asymmetric], Iterable]) -> Tensor:
    """The K ``features`` of fits to ``scene.signed_moments``: from (..., 5) to (..., K)."""
    sides = _sides(_as_channels(moments))
    found = _described(sides, _found(sides[:, :1], LEAST_SHAPE, True), features=features)
    return found[0, :, 0].T.unflatten(0, moments.shape[:-1])


def fit_asymmetric(moments: Tensor) -> Asymmetric:
    """From ``scene.signed_moments``, whose five numbers are last."""
    return Asymmetric(*describe_asymmetric(moments, tuple).unbind(-1))


@on_pixels
def _tilted(u: Tensor, top: Tensor, k: Tensor) -> Tensor:
    weight = (k * (u - top)).exp()
    return torch.cat([weight, weight * u, (weight * u.square()).detach()], 1)


@on_sums
def _newton_step(sums: Tensor, k: Tensor, spread: Tensor) -> Tensor:
    total, first, second = sums.split(1, 1)
    mean = (first / total).clamp(min=1e-12)
    slope = (1 + k * (second / total - mean.square()) / mean).detach()
    return (k * (-(k * mean).log() / slope).exp()).masked_fill(spread < _LEAST_SPREAD, 1)


def fit_weibull(values: Tensor) -> tuple[Tensor, Tensor]:
    """Maximum likelihood scale and shape of positive values, along the last dimension.

    With u the centred logarithms, the shape k solves ``k E[u] = 1`` under the weights ``exp(k u)``.
    That is nearly linear in log k, where Newton's method needs few steps. Only the last step
    carries a gradient, which is that of the solution. Equal values get the shape 10,000.
    """
    logs = values.log().reshape(-1, 1, 1, values.shape[-1])
    centre = logs.mean(3, keepdim=True)
    u = logs - centre
    top, spread = u.detach().amax(3, keepdim=True), u.detach().std(3, keepdim=True)
    flat = spread < _LEAST_SPREAD
    k = 1.28 / spread.masked_fill(flat, 1)  # Exact for a true Weibull distribution.
    for step in range(_NEWTON_STEPS):
        samples = u if step == _NEWTON_STEPS - 1 else u.detach()
        k = _newton_step(_tilted(samples, top, k, summed="later"), k, spread).view_as(top)
    power = (_tilted(u, top, k, summed=True)[:, 0] / u.shape[3]).log().view_as(top)
    scale, shape = (centre + top + power / k).exp(), k.masked_fill(flat, _DEGENERATE_WEIBULL)
    return scale.view(values.shape[:-1]), shape.view(values.shape[:-1])
