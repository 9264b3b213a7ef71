"""Eigendistortions (Berardino, Ballé, Laparra and Simoncelli 2017, arXiv:1710.02266)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from torchiqa.competition.contender import MOST_SEED, MOST_STEPS, Contender, SynthesisError
from torchiqa.core import checks, devices
from torchiqa.core.inputs import shapes
from torchiqa.core.inputs.pair import PEAK
from torchiqa.factory import MetricLike, resolve

MOST_COUNT = 1000
_SETTLED = 1e-3
"""The slope that may be left on the sphere, as a share of the greatest curvature."""


class Eigendistortions(NamedTuple):
    """The changes that a metric sees most and least.

    Attributes:
        most: (count, C, H, W), the most visible first. Each has a sum of squares of 1.
        least: The same, the least visible first.
        most_values: The metric's curvature along each of ``most``, for images on [0, 1].
        least_values: The same for ``least``.
        order: The power by which the damage grows with the change. At 2 the values are the
            Hessian's eigenvalues. Otherwise the metric has a kink, and they depend on ``size``.
        converged: If false, the search ended early or at a kink, and the values are bounds.
    """

    most: Tensor
    least: Tensor
    most_values: Tensor
    least_values: Tensor
    order: float
    converged: bool


def _damage(contender: Contender, x: Tensor) -> Callable[[Tensor], Tensor]:
    """The mean loss of quality under a change and its opposite, in which any slope cancels."""
    metric, perfect = contender.metric, contender.value(x).sum()

    def damage(change: Tensor) -> Tensor:
        scores = contender.scores(torch.cat([x + change, x - change]), None)
        if not perfect.isfinite():  # Decibels are compared by their power of noise.
            return (10 ** (-scores / 10)).mean()
        return (perfect - scores.mean()) * (1 if metric.higher_is_better else -1)

    return damage


def _extreme(
    curvature: Callable[[Tensor], Tensor], start: Tensor, others: list, sign: int, steps: int
) -> tuple[Tensor, float, float]:
    """The unit vector at right angles to ``others`` where ``sign * curvature`` is greatest; that
    curvature; and the slope that is left."""

    def unit(v: Tensor) -> Tensor:
        for other in others:
            v = v - (v * other).sum() * other
        return v / v.norm()

    scale = abs(float(curvature(unit(start)))) or 1.0

    @torch.enable_grad()
    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        leaf = torch.tensor(flat).to(start).view_as(start).requires_grad_()
        value = curvature(unit(leaf)) * (-sign / scale)
        slope = torch.autograd.grad(value, leaf)[0].nan_to_num(0, 0, 0)
        return value.item(), slope.flatten().cpu().numpy()

    options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-13, "gtol": 1e-10}
    first = unit(start).flatten().cpu().numpy()
    flat = optimize.minimize(cost, first, jac=True, method="L-BFGS-B", options=options).x
    value, slope = cost(flat)
    left = float(np.linalg.norm(slope) * np.linalg.norm(flat)) * scale / 2
    return unit(torch.tensor(flat).to(start).view_as(start)), -sign * value * scale, left


@torch.no_grad()
def eigendistortions(
    metric: MetricLike,
    reference: Tensor,
    count: int = 1,
    size: float = 0.01,
    steps: int = 300,
    seed: int = 0,
) -> Eigendistortions:
    """The changes of one image that a metric sees most and least, among all of the same size.

    They are found from first derivatives alone, in float64, so any differentiable metric serves.

    Args:
        metric: A spec or a metric.
        reference: One image, in the metric's range.
        count: How many to find at each end. They are at right angles to each other.
        size: The root mean square of the trial changes, in levels out of 255.
        steps: The most steps for each.
        seed: The seed of the first guess.

    >>> found = eigendistortions("mse", torch.rand(1, 4, 4))  # It sees all changes alike.
    >>> round(found.most_values.item() * 16, 6), round(found.least_values.item() * 16, 6)
    (2.0, 2.0)
    """
    built, images = resolve(metric), shapes.as_batch(reference, "reference", 4).detach()
    if len(images) != 1:
        raise ValueError(f"Give one image, not a batch of {len(images)}.")
    checks.require_integer("count", count, 1, min(images.numel() // 2, MOST_COUNT))
    checks.require_integer("steps", steps, 1, MOST_STEPS)
    checks.require_integer("seed", seed, 0, MOST_SEED)
    checks.require_between("size", size, 0, PEAK)
    images = images if devices.has_float64(images.device) else images.cpu()
    low, high = built._value_range(images.dtype)
    x = (images.double() - low) / (high - low)
    damage = _damage(Contender(built, x, x, (0, 1)), x)
    length = checks.require_positive("size", size) / PEAK * math.sqrt(x.numel())
    noise = torch.randn(2 * count, *x.shape, generator=torch.Generator().manual_seed(seed)).to(x)
    with torch.enable_grad():
        leaf = (noise[0] * size / PEAK).requires_grad_()
        if not (first := damage(leaf)).requires_grad or not first.isfinite():
            raise SynthesisError(f"{built.spec} has no gradient here, so no eigendistortions.")
    starts, ends = iter(noise), []
    for sign in (1, -1):
        found: list[tuple[Tensor, float, float]] = []
        for _ in range(count):
            others = [vector for vector, *_ in found]
            curvature = lambda v: 2 * damage(v * length) / length**2  # noqa: E731
            found.append(_extreme(curvature, next(starts), others, sign, steps))
        ends.append(found)
    vectors = [torch.cat([vector for vector, *_ in found]) for found in ends]
    values = [x.new_tensor([value for _, value, _ in found]) for found in ends]
    growth = damage(vectors[0][:1] * 2 * length) / damage(vectors[0][:1] * length)
    left = max(slope for found in ends for *_, slope in found)
    settled = left <= _SETTLED * float(torch.cat(values).abs().max())
    order = float(growth.abs().log2())
    return Eigendistortions(vectors[0], vectors[1], values[0], values[1], order, settled)
