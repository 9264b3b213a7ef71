"""Moving along a metric's level set, inside the pixel range [0, 1].

Images are (B, C, H, W), and each image's numbers are the channels of a (B, K, 1, 1) tensor.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchiqa.core.fusion import on_sums

TINY = 1e-30
_SINGLE_STEPS = 60


def root_mean_square(x: Tensor) -> Tensor:
    return x.square().mean((1, 2, 3), keepdim=True).sqrt()


def can_move(x: Tensor, direction: Tensor) -> Tensor:
    """1 where a pixel has room in that direction, and 0 where it presses on the range's end."""
    return ((direction.sign() + 1) / 2 - x).sign().abs()


def first_guess(t: Tensor, slope: Tensor, tolerance: Tensor) -> Tensor:
    """The state of ``correct``, for an error that rises by about ``slope`` per unit of t.

    It holds the next t to try; the last one and its error; a bracket; the slope; the tolerance.
    """
    zero = slope * 0
    return torch.cat([t, t, zero, zero - math.inf, zero + math.inf, slope, tolerance], 1)


@on_sums
def _secant(state: Tensor, value: Tensor, target: Tensor) -> Tensor:
    t, last, before, low, high, slope, tolerance = state.split(1, 1)
    error = value - target
    secant = (error - before) / (t - last)
    slope = torch.where(t == last, slope, torch.where(secant > slope / 8, secant, slope / 8))
    low, high = torch.where(error < 0, t, low), torch.where(error > 0, t, high)
    guess = t - error / slope.clamp(min=TINY)
    guess = torch.where((guess > low) & (guess < high), guess, (low + high) / 2)
    guess = torch.where((error.abs() > tolerance) & (guess.abs() < math.inf), guess, t)
    return torch.cat([guess, t, error, low, high, slope, tolerance], 1)


def correct(
    place: Callable[[Tensor], Tensor],
    value_of: Callable[[Tensor], Tensor],
    target: Tensor,
    state: Tensor,
    tries: int,
    may_wait: bool = True,
) -> tuple[Tensor, Tensor]:
    """Find t at which ``value_of(place(t))`` is near enough the target: the images, and the state.

    It goes by secants, kept inside the bracket once there is one. Unless it ``may_wait`` for the
    device to see whether it is done, it makes every try.
    """
    for _ in range(tries + 1):
        images = place(state[:, :1])
        state = _secant(state, value_of(images), target)[..., None, None]
        if may_wait and torch.equal(state[:, 0], state[:, 1]):
            break
    return images, state


def rounded(
    x: Tensor,
    value_of: Callable[[Tensor], Tensor],
    gradient_of: Callable[[Tensor], Tensor],
    target: Tensor,
    tolerance: Tensor,
) -> tuple[Tensor, Tensor]:
    """Images on 256 levels that lie near ``x`` and near the level set, and their error's size.

    A shift along the gradient before rounding does most. It moves the pixels of largest effect
    first, which is too coarse for a weak distortion, so single pixels then step by one level.
    """
    steepness = root_mean_square(normal := gradient_of(x))
    normal, count = normal / steepness.clamp(min=TINY), x.shape[1:].numel()
    # Without a dither, pixels that sit on whole levels would all step at once.
    dither = torch.rand(x.shape[1:], generator=torch.Generator().manual_seed(0)).to(x) - 0.5

    def place(t: Tensor) -> Tensor:
        return (torch.addcmul(x + dither / 512, normal, t).clamp_(0, 1) * 255).round_() / 255

    start = first_guess(torch.zeros_like(steepness), steepness * count, tolerance)
    best, state = correct(place, value_of, target, start, tries=30)
    error, tried = state[:, 2:3], torch.zeros(len(x), count, dtype=torch.bool, device=x.device)
    for _ in range(_SINGLE_STEPS):
        if not (open_ := error.abs() > tolerance).any():
            break
        effect = gradient_of(best) / 255
        step = -(effect * error).sign()
        left = (error + step * effect).abs().masked_fill(can_move(best, step) == 0, torch.inf)
        pixel = left.flatten(1).masked_fill(tried, torch.inf).argmin(1, keepdim=True)
        levels = (best * 255).round().flatten(1)
        levels = levels.scatter_add(1, pixel, step.flatten(1).gather(1, pixel))
        trial = levels.clamp(0, 255).view(x.shape) / 255
        found = value_of(trial) - target
        better = open_ & (found.abs() < error.abs())
        tried.scatter_(1, pixel, ~better.flatten(1))
        best, error = torch.where(better, trial, best), torch.where(better, found, error)
    return best, error.abs()
