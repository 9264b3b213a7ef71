"""Moving along a metric's level set, inside the pixel range [0, 1].

Images are rows of a matrix here, and numbers are columns with one entry per image.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_TINY = 1e-30
_SINGLE_STEPS = 60


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)


def normalised(x: Tensor) -> tuple[Tensor, Tensor]:
    """Rows with a root mean square of 1, and what they were divided by."""
    size = torch.linalg.vector_norm(x, dim=1, keepdim=True) / x.shape[1] ** 0.5
    return x / size.clamp(min=_TINY), size


def can_move(x: Tensor, direction: Tensor) -> Tensor:
    """1 where a pixel has room in that direction, and 0 where it presses on the range's end."""
    return ((direction.sign() + 1) / 2 - x).sign_().abs_()


def tangent(x: Tensor, direction: Tensor, normal: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """``direction`` less its part along ``normal``, and the pixels that are free to follow it.

    Which pixels are free depends on the result, so the two are found in turns. ``scale`` weighs
    the pixels, so that ``scale * free * result`` leaves the held metric unchanged to first order.
    """
    lean, result = scale * normal, direction
    along, length = lean * direction, lean * normal
    free = x.sub(0.5).abs_().mul_(2).floor_().neg_().add_(1)
    for _ in range(2):
        result = torch.addcmul(
            direction, normal, dot(free, along) / dot(free, length).clamp(min=_TINY), value=-1
        )
        free = can_move(x, result)
    return result, free


def correct(
    place: Callable[[Tensor], Tensor],
    error_of: Callable[[Tensor], Tensor],
    first: Tensor,
    slope: Tensor,
    tolerance: Tensor,
    tries: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Find t at which ``error_of(place(t))`` is within tolerance: (images, t, error).

    The search starts at ``first``, takes the error to rise by about ``slope`` per unit of t, and
    goes on by secants, kept inside the bracket once there is one.
    """
    t, low, high = first, torch.full_like(first, -torch.inf), torch.full_like(first, torch.inf)
    images = place(t)
    error = error_of(images)
    for _ in range(tries):
        open_ = error.abs() > tolerance
        if not open_.any():
            break
        low, high = torch.where(error < 0, t, low), torch.where(error > 0, t, high)
        guess = t - error / slope.clamp(min=_TINY)
        guess = torch.where((guess > low) & (guess < high), guess, (low + high) / 2)
        guess = torch.where(open_ & guess.isfinite(), guess, t)
        images = place(guess)
        found = error_of(images)
        secant = (found - error) / (guess - t)
        slope, t, error = torch.where(secant > slope / 8, secant, slope / 8), guess, found
    return images, t, error


def rounded(
    x: Tensor,
    error_of: Callable[[Tensor], Tensor],
    gradient_of: Callable[[Tensor], Tensor],
    tolerance: Tensor,
) -> tuple[Tensor, Tensor]:
    """Images on 256 levels that lie near ``x`` and near the level set, and their error's size.

    A shift along the gradient before rounding does most. It moves the pixels of largest effect
    first, which is too coarse for a weak distortion, so single pixels then step by one level.
    """
    normal, steepness = normalised(gradient_of(x))
    # Without a dither, pixels that sit on whole levels would all step at once.
    dither = torch.rand(x.shape[1], generator=torch.Generator().manual_seed(0)).to(x) - 0.5

    def place(t: Tensor) -> Tensor:
        return (torch.addcmul(x + dither / 512, normal, t).clamp_(0, 1) * 255).round_() / 255

    start = torch.zeros_like(steepness)
    best, _, error = correct(place, error_of, start, steepness * x.shape[1], tolerance, tries=30)
    tried = torch.zeros_like(x, dtype=torch.bool)
    for _ in range(_SINGLE_STEPS):
        if not (open_ := error.abs() > tolerance).any():
            break
        effect = gradient_of(best) / 255
        step = -(effect * error).sign()
        left = (
            (error + step * effect)
            .abs()
            .masked_fill(tried | (can_move(best, step) == 0), torch.inf)
        )
        pixel = left.argmin(1, keepdim=True)
        trial = (best * 255).round().scatter_add(1, pixel, step.gather(1, pixel)).clamp(
            0, 255
        ) / 255
        found = error_of(trial)
        better = open_ & (found.abs() < error.abs())
        tried.scatter_(1, pixel, ~better)
        best, error = torch.where(better, trial, best), torch.where(better, found, error)
    return best, error.abs()
