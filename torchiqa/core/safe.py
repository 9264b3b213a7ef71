"""Operations whose value is exact and whose gradient is finite. NaN stays NaN."""

import functools
import math

import torch
from torch import Tensor

from torchiqa.core.tracing import is_differentiated

KNEE = 0.1
NOISE = 2**-12
"""Levels that differ by less may differ by float32's rounding alone, so they give no direction."""


def noise(dtype: torch.dtype) -> float:
    """``NOISE``, for this precision."""
    return NOISE * torch.finfo(dtype).eps / torch.finfo(torch.float32).eps


def denoised(x: Tensor, floor: float = NOISE) -> Tensor:
    """0, with no gradient, where rounding alone could have made ``x``."""
    return x.masked_fill(x.abs() < floor, 0)


def largest(*sizes: Tensor) -> Tensor:
    """The maximum of sizes in levels, whose gradient rounding cannot steer.

    It is shared among all that tie within the noise, and is 0 where the largest is itself noise.
    """
    top = functools.reduce(torch.maximum, (size.detach() for size in sizes))
    if not any(map(is_differentiated, sizes)):
        return top
    least, nothing = noise(top.dtype), top * 0
    tied = [nothing.masked_fill(size >= top - least, 1) for size in sizes]
    total = functools.reduce(torch.add, map(torch.mul, sizes, tied))
    mean = total / functools.reduce(torch.add, tied).clamp(min=1)
    return with_gradient_of(top, mean.masked_fill(top <= least, 0))


def clamp(x: Tensor, low: float, high: float | None = None) -> Tensor:
    """With the gradient 1 on a bound, where torch's own is 0 or 1 by its version."""
    x = x.masked_fill(x < low, low)
    return x if high is None else x.masked_fill(x > high, high)


def sqrt(x: Tensor) -> Tensor:
    """Square root of ``max(x, 0)``, with a zero gradient at 0."""
    if not is_differentiated(x):
        return x.clamp(min=0).sqrt()
    flat = x <= 0
    return x.masked_fill(flat, 1).sqrt().masked_fill(flat, 0)


def power(x: Tensor, exponent: float | Tensor) -> Tensor:
    """``max(x, 0) ** exponent`` for a positive exponent, with a zero gradient at 0."""
    flat = x <= torch.finfo(x.dtype).tiny
    # exp and log are vectorised on the CPU, where pow is several times slower.
    return (x.masked_fill(flat, 1).log() * exponent).exp().masked_fill(flat, 0)


def divide(numerator: Tensor, denominator: Tensor, otherwise: float | Tensor = 0.0) -> Tensor:
    """A ratio that is ``otherwise`` where the denominator is too small to be squared."""
    empty = denominator.abs() < torch.finfo(denominator.dtype).tiny ** 0.4
    return torch.where(empty, otherwise, numerator / denominator.masked_fill(empty, 1))


def decibels(signal: float | Tensor, noise: Tensor) -> Tensor:
    """``10 log10(signal / noise)``, infinite where there is no noise."""
    tiny = torch.finfo(noise.dtype).tiny
    level = signal.clamp(min=tiny).log10() if isinstance(signal, Tensor) else math.log10(signal)
    ratio = torch.rsub(noise.clamp(min=tiny).log10(), 10 * level, alpha=10)
    return ratio.masked_fill(noise <= tiny, torch.inf)


def signal_to_noise(signal: Tensor, noise: Tensor, least: float, are_equal: Tensor) -> Tensor:
    """``decibels``. With under the ``least`` signal, it is -∞, unless the images ``are_equal``."""
    ratio = decibels(signal, noise).masked_fill(signal < least, -torch.inf)
    return ratio.masked_fill(are_equal, torch.inf) + 0 * noise.detach()


def decibel_loss(error: Tensor) -> Tensor:
    """``10 log10(1 + 10⁸ error)`` for a mean square on [0, 1]: 80 - PSNR, but 0 at no error."""
    return (error * 1e8).log1p() * (10 / math.log(10))


def positive(x: Tensor, knee: float = KNEE) -> Tensor:
    """``x`` above the knee; below, a smooth curve that nears 0 and keeps a slope. For losses."""
    return torch.where(x < knee, knee**2 / (2 * knee - x.clamp(max=knee)), x)


def with_gradient_of(value: Tensor, surrogate: Tensor) -> Tensor:
    """``value``, exactly, with the gradient of ``surrogate``."""
    return value.detach() + (surrogate - surrogate.detach())


def rounded(x: Tensor) -> Tensor:
    """Round halves up, as MATLAB does for pixels. The gradient passes straight through."""
    return with_gradient_of((x.detach() + 0.5).floor(), x)


def unit(x: Tensor) -> Tensor:
    """Stretch each plane to [0, 1]. A flat plane becomes 0."""
    low = x.amin((-2, -1), keepdim=True)
    span = x.amax((-2, -1), keepdim=True) - low
    return (x - low) * divide(torch.ones_like(span), span)


def similarity(a: Tensor, b: Tensor, constant: float) -> Tensor:
    """``(2ab + c) / (a² + b² + c)``, in a form that rounding cannot lift above 1."""
    return 1 - (a - b).square() / torch.addcmul(a.square() + constant, b, b)
