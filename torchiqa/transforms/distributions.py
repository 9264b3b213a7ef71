"""Fits of the distributions that natural scene statistics follow.

A generalised Gaussian's shape is the nearest entry of the authors' table. Its gradient is that of
linear interpolation in the table.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.cache import cached

LEAST_SHAPE, MOST_SHAPE = 0.2, 10.0
_STEP = 0.001
_DEGENERATE_WEIBULL = 10_000.0
_NEWTON_STEPS = 5


@cached
def _table(least: float, device: torch.device) -> tuple[Tensor, Tensor]:
    """Shapes, and at each the ratio ``mean(v²) / mean(|v|)²``, which falls as the shape grows."""
    first, last = round(least / _STEP), round(MOST_SHAPE / _STEP)
    shapes = torch.arange(first, last + 1, dtype=torch.float64, device=device) * _STEP
    return shapes, ((1 / shapes).lgamma() + (3 / shapes).lgamma() - 2 * (2 / shapes).lgamma()).exp()


def _place(rising: Tensor, values: Tensor) -> Tensor:
    """Each value's fractional index in a rising table, held within its ends."""
    values = values.nan_to_num().contiguous()
    upper = torch.searchsorted(rising, values.detach()).clamp(1, len(rising) - 1)
    below, above = rising[upper - 1], rising[upper]
    return upper - 1 + ((values - below) / (above - below)).clamp(0, 1)


def shape_of_ratio(ratio: Tensor) -> Tensor:
    """The shape whose ``mean(v²) / mean(|v|)²`` is nearest."""
    _, ratios = _table(LEAST_SHAPE, ratio.device)
    return LEAST_SHAPE + _STEP * safe.rounded(_place(-ratios, -ratio))


def largest_shape(ratio: Tensor, least: float, beyond: float) -> Tensor:
    """The largest shape whose ratio is at least ``ratio``, or ``beyond`` past the table's end."""
    _, ratios = _table(least, ratio.device)
    place = _place(-ratios, -ratio)
    shape = least + _STEP * safe.with_gradient_of(place.floor(), place)
    return shape.masked_fill(ratio <= ratios[-1], beyond)


def gaussian_shape(size: Tensor, power: Tensor) -> Tensor:
    """From ``mean(|v|)`` and ``mean(v²)``. All zeros give the least shape."""
    return shape_of_ratio(safe.divide(power, size.square(), 1e3))


def fit_gaussian(values: Tensor) -> tuple[Tensor, Tensor]:
    """The shape and the mean square, along the last dimension. No mean is removed."""
    power = values.square().mean(-1)
    return gaussian_shape(values.abs().mean(-1), power), power


class Asymmetric(NamedTuple):
    """An asymmetric generalised Gaussian. A side with no samples has a mean square of 0."""

    shape: Tensor
    left: Tensor
    right: Tensor

    def scales(self) -> tuple[Tensor, Tensor]:
        gain = (((1 / self.shape).lgamma() - (3 / self.shape).lgamma()) / 2).exp()
        return safe.sqrt(self.left) * gain, safe.sqrt(self.right) * gain

    def mean(self) -> Tensor:
        left, right = self.scales()
        return (right - left) * ((2 / self.shape).lgamma() - (1 / self.shape).lgamma()).exp()

    def one_sided(self) -> Tensor:
        return (self.left == 0) | (self.right == 0)


def fit_asymmetric(moments: Tensor) -> Asymmetric:
    """From ``scene.signed_moments``, whose five numbers are last."""
    size, negative, positive, below, above = moments.unbind(-1)
    left, right = safe.divide(negative, below), safe.divide(positive, above)
    g = safe.sqrt(safe.divide(left, right))
    ratio = safe.divide(size.square(), negative + positive) * (g**3 + 1) * (g + 1) / (g**2 + 1) ** 2
    _, ratios = _table(LEAST_SHAPE, moments.device)
    shape = LEAST_SHAPE + _STEP * safe.rounded(_place(1 / ratios, ratio))
    return Asymmetric(shape.masked_fill((left == 0) | (right == 0), LEAST_SHAPE), left, right)


def fit_weibull(values: Tensor) -> tuple[Tensor, Tensor]:
    """Maximum likelihood scale and shape of positive values, along the last dimension.

    With u the centred logarithms, the shape k solves ``k E[u] = 1`` under the weights ``exp(k u)``.
    That is nearly linear in log k, where Newton's method needs few steps. Only the last step
    carries a gradient, which is that of the solution. Equal values get the shape 10,000.
    """
    logs = values.log()
    centre = logs.mean(-1, keepdim=True)
    u = logs - centre
    spread = u.detach().std(-1, keepdim=True)
    flat = spread < 1e-9
    k = 1.28 / spread.masked_fill(flat, 1)  # Exact for a true Weibull distribution.
    for step in range(_NEWTON_STEPS):
        samples = u if step == _NEWTON_STEPS - 1 else u.detach()
        tilted = (k * samples).softmax(-1).mul(samples)
        mean = tilted.sum(-1, keepdim=True).clamp(min=1e-12)
        variance = torch.linalg.vecdot(tilted.detach(), u.detach())[..., None] - mean.detach() ** 2
        k = k * (-(k * mean).log() / (1 + k * variance / mean.detach())).exp()
        k = k.masked_fill(flat, 1)
    power = (k * u).logsumexp(-1, keepdim=True) - u.new_full((), u.shape[-1]).log()
    return (centre + power / k).exp()[..., 0], k.masked_fill(flat, _DEGENERATE_WEIBULL)[..., 0]
