"""The arithmetic of one step of the walk, as formulas, so that it takes few passes and no waits.

Images are (B, C, H, W), and each image's numbers are the channels of a (B, K, 1, 1) tensor.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchiqa.competition.level_set import TINY, can_move, first_guess
from torchiqa.core import filters
from torchiqa.core.cache import numbers
from torchiqa.core.fusion import on_pixels, on_sums

FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.01, 0.2, 1e-7
_GROWTH, _SHRINKAGE, _MOMENTUM, _MEMORY = 1.03, 0.7, 0.95, 0.95
_COARSE, _COARSE_DECAY = 20, 0.985
"""Early steps favour coarse changes by this much, which finds far better optima."""
_BLUR = filters.separable(filters.gaussian(13, 3))
_FLOOR, _FLOOR_DECAY = 0.03, 0.985
"""The least step, as a share of the start's distance from the reference, and its fall per step."""
_LEEWAY = 1000
_STALLED = 1e-4
"""A walk ends when its last steps add less than this share of its whole gain."""


class Images(NamedTuple):
    x: Tensor
    best: Tensor
    velocity: Tensor
    power: Tensor


def column(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1, 1, 1)


def _totals(*parts: Tensor) -> Tensor:
    return torch.cat([part.sum(1, keepdim=True) for part in parts], 1)


def _finite(values: Tensor) -> Tensor:
    return values.masked_fill(~(values.abs() < math.inf), 0)


def _flag(condition: Tensor, like: Tensor) -> Tensor:
    return (like * 0).masked_fill(condition, 1)


def _along(x: Tensor, slope: Tensor, normal: Tensor, frame: Tensor) -> tuple[Tensor, ...]:
    """The unit gradients, the first less its share of the second, and who is free to follow it.

    ``frame`` holds the factors that make them unit, and that share.
    """
    rise, normal = _finite(slope) * frame[:, :1], _finite(normal) * frame[:, 1:2]
    along = rise - frame[:, 2:3] * normal
    return rise, normal, along, can_move(x, along)


@on_pixels
def _first_sums(x: Tensor, slope: Tensor, normal: Tensor, power: Tensor) -> Tensor:
    slope, normal = _finite(slope), _finite(normal)
    lean = (normal / power.sqrt()).masked_fill((x <= 0) | (x >= 1), 0)
    return _totals(slope.square(), normal.square(), lean * slope, lean * normal)


@on_sums
def _first_frame(sums: Tensor, sign: Tensor, count: Tensor) -> Tensor:
    """With the steepness of the held metric last."""
    size, steepness = (sums[:, :2] / count).sqrt().split(1, 1)
    first, second = sign / size.clamp(min=TINY), 1 / steepness.clamp(min=TINY)
    share = sums[:, 2:3] * second * first / (sums[:, 3:] * second * second).clamp(min=TINY)
    return torch.cat([first, second, share, steepness], 1)


@on_pixels
def _second_sums(x: Tensor, slope: Tensor, normal: Tensor, power: Tensor, frame: Tensor) -> Tensor:
    rise, normal, _, free = _along(x, slope, normal, frame)
    lean = free * normal / power.sqrt()
    return _totals(lean * rise, lean * normal)


@on_sums
def _second_frame(sums: Tensor, frame: Tensor) -> Tensor:
    return torch.cat([frame[:, :2], sums[:, :1] / sums[:, 1:].clamp(min=TINY), frame[:, 3:]], 1)


@on_pixels
def _along_squares(x: Tensor, slope: Tensor, normal: Tensor, frame: Tensor) -> Tensor:
    *_, along, free = _along(x, slope, normal, frame)
    return _totals((along * free).square())


@on_sums
def _root_mean(sums: Tensor, count: Tensor) -> Tensor:
    return (sums / count).sqrt()


@on_pixels
def _moved_on(
    x: Tensor, slope: Tensor, normal: Tensor, velocity: Tensor, power: Tensor,
    frame: Tensor, size: Tensor,
) -> Tensor:  # fmt: skip
    """Momentum and a scale for each pixel, as in Adam, but of the gradient within the level set."""
    _, normal, along, free = _along(x, slope, normal, frame)
    along = along * free / size.clamp(min=TINY)
    velocity = velocity + (1 - _MOMENTUM) * (along - velocity)
    room = free / power.sqrt().sqrt()
    return torch.cat([normal, velocity, power + (1 - _MEMORY) * (along**2 + 1e-4 - power), room], 1)


@on_pixels
def _conditioned(normal: Tensor, velocity: Tensor, room: Tensor, taken: Tensor) -> Tensor:
    coarse = _COARSE * (taken * math.log(_COARSE_DECAY)).exp()
    scaled = normal * room, velocity * room
    return torch.cat(
        [(t + coarse * filters.correlate(t, _BLUR, "symmetric")) * room for t in scaled], 1
    )


@on_pixels
def _overlaps(lean: Tensor, direction: Tensor, normal: Tensor) -> Tensor:
    return _totals(lean * normal, direction * normal)


@on_sums
def _overlap(sums: Tensor) -> Tensor:
    length = sums[:, :1].clamp(min=TINY)
    return torch.cat([length, sums[:, 1:] / length], 1)


@on_pixels
def _level_squares(lean: Tensor, direction: Tensor, overlap: Tensor) -> Tensor:
    return _totals((direction - overlap[:, 1:] * lean).square())


@on_sums
def _stride(
    squares: Tensor, count: Tensor, overlap: Tensor, frame: Tensor,
    step: Tensor, bend: Tensor, active: Tensor, allowed: Tensor,
) -> Tensor:  # fmt: skip
    """The direction's factor, and then the correction's first state.

    The level set curves, so the correction grows with the step's square: it starts from the last.
    """
    tolerance = allowed.masked_fill(active < 0.5, math.inf)
    state = first_guess(bend * step.square(), overlap[:, :1] * frame[:, 3:], tolerance)
    return torch.cat([step / (squares / count).sqrt().clamp(min=TINY), state], 1)


@on_pixels
def placed(
    x: Tensor, lean: Tensor, direction: Tensor, overlap: Tensor, factor: Tensor, t: Tensor
) -> Tensor:
    return (x + factor * (direction - overlap[:, 1:] * lean) + t * lean).clamp(0, 1)


class Proposal(NamedTuple):
    """``placed(*path, t)`` is the next image, for the t that ``correction`` is to find."""

    path: tuple[Tensor, ...]
    correction: Tensor
    velocity: Tensor
    power: Tensor
    size: Tensor


def propose(
    images: Images, slope: Tensor, normal: Tensor, pace: Tensor, sign: Tensor, allowed: Tensor
) -> Proposal:
    """From both metrics' gradients. ``pace`` holds the step, bend, activity and steps taken.

    Which pixels are free to move depends on the direction, so the two are found in turns.
    """
    x, _, velocity, power = images
    count, channels = numbers((x.shape[1:].numel(),), x), x.shape[1]
    given = x, slope, normal
    frame = column(_first_frame(_first_sums(*given, power, summed="later"), sign, count))
    frame = column(_second_frame(_second_sums(*given, power, frame, summed="later"), frame))
    size = column(_root_mean(_along_squares(*given, frame, summed="later"), count))
    normal, velocity, power, room = _moved_on(*given, velocity, power, frame, size).split(
        channels, 1
    )
    *kept, taken = pace.split(1, 1)
    both = _conditioned(normal, velocity, room, taken).split(channels, 1)
    overlap = column(_overlap(_overlaps(*both, normal, summed="later")))
    squares = _level_squares(*both, overlap, summed="later")
    stride = column(_stride(squares, count, overlap, frame, *kept, allowed))
    return Proposal((x, *both, overlap, stride[:, :1]), stride[:, 1:], velocity, power, size)


@on_sums
def verdict(
    value: Tensor, merit: Tensor, before: Tensor, correction: Tensor, size: Tensor, pace: Tensor,
    sign: Tensor, distance: Tensor, first: Tensor, last: Tensor, *earlier: Tensor,
) -> Tensor:  # fmt: skip
    """Whether to move, to keep a record and to keep the momentum; the new pace; both best values.

    ``first``, ``last`` and any ``earlier`` are both metrics' values so far.
    """
    (step, _, active, taken), (_, t, error, *_, tolerance) = (
        pace.split(1, 1),
        correction.split(1, 1),
    )
    going = (active > 0.5) & (
        size > 1e-4
    )  # Parallel gradients leave only rounding noise to follow.
    # A correction cannot end inside a jump of the held metric. So the walk may stray a little, and
    # only an image that is back on the level can be a record.
    held = going & (error.abs() <= _LEEWAY * tolerance) & (merit.abs() < math.inf)
    better = held & ((merit - before) * sign > 0)
    # Kinks and jumps would shrink the step to nothing. So it has a falling floor, at which the walk
    # goes on even downhill, and the best image so far is kept apart.
    floor = _FLOOR * distance * (taken * math.log(_FLOOR_DECAY)).exp()
    at_floor = step <= floor / _FLOOR_DECAY**2
    record = held & (error.abs() <= tolerance) & ((value - last[:, :1]) * sign > 0)
    values = torch.where(record, torch.cat([value, first[:, 1:] + error], 1), last)
    if earlier:
        lately, overall = (values[:, :1] - then[:, :1] for then in (earlier[0], first))
        going = going & (lately.abs() > _STALLED * overall.abs())
    longer = torch.where(better, step * _GROWTH, step * _SHRINKAGE).maximum(floor)
    flags = (_flag(c, step) for c in (better | (held & at_floor), record, better | at_floor))
    bend = (t / step.square()).masked_fill(~held, 0)
    pace = torch.cat([longer.clamp(_SHORTEST_STEP, _LONGEST_STEP), bend, _flag(going, step)], 1)
    return torch.cat([*flags, pace, taken + 1, values], 1)


@on_pixels
def accepted(x: Tensor, best: Tensor, velocity: Tensor, trial: Tensor, flags: Tensor) -> Tensor:
    moves, record, momentum = flags.split(1, 1)
    chosen = torch.where(moves > 0.5, trial, x), torch.where(record > 0.5, trial, best)
    return torch.cat([*chosen, velocity * momentum], 1)
