"""Simple distortions brought to the held metric's level, as further starts for a synthesis.

A walk finds only the optimum near its start, and a plain blur may beat all that lies near noise.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchiqa.competition import starts
from torchiqa.competition.contender import Contender
from torchiqa.competition.level_set import correct
from torchiqa.core import filters

_QUALITIES = (100, 95, 90, 80, 70, 60, 50, 40, 30, 25, 20, 16, 13, 10, 8, 6, 5, 4, 3, 2, 1)
_AT_ONCE = 2**21
"""Samples that are scored in one batch."""


class Rival(NamedTuple):
    """``value`` is the varied metric's."""

    kind: str
    image: Tensor
    value: float


def _ladders(reference: Tensor) -> Iterator[tuple[str, list[Tensor]]]:
    """Each distortion of a (1, C, H, W) image on [0, 1], from mild to extreme."""
    x, steps = reference, np.geomspace(1 / 512, 1, 19).tolist()
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(1)).to(x)
    mean = x.mean()
    yield "noise", [x + noise * step for step in steps]
    sigmas = np.geomspace(0.3, min(max(x.shape[2:]) / 4, 24), 19).tolist()
    yield (
        "blur",
        [filters.blur(x, filters.gaussian(int(6 * s) | 1, s), "symmetric") for s in sigmas],
    )
    if x.shape[1] in (1, 3):
        yield "JPEG", [starts.make_start(x[0], "jpeg", quality, 0)[None] for quality in _QUALITIES]
    gains = [1 - k / 16 for k in range(1, 17)]
    yield "less contrast", [mean + (x - mean) * gain for gain in gains]
    yield "more contrast", [mean + (x - mean) * (1 + 8 * step) for step in steps]
    yield "brighter", [x + step for step in steps[::2]]
    yield "darker", [x - step for step in steps[::2]]


def _values(contender: Contender, images: Tensor) -> Tensor:
    parts = images.split(max(_AT_ONCE // images[0].numel(), 1))
    return torch.cat([contender.value(part) for part in parts])


def find(
    reference: Tensor,
    vary: Contender,
    hold: Contender,
    target: Tensor,
    tolerance: Tensor,
    whole: bool,
) -> list[Rival]:
    """For each distortion that reaches the level, the images there that ``vary`` likes most and
    least. Between two rungs of a ladder, the images are mixed. ``whole`` keeps them to 8 bits."""

    def mixed(below: Tensor, above: Tensor, t: Tensor | float) -> Tensor:
        images = below + (above - below) * t
        return (images * 255).round() / 255 if whole else images

    found = []
    for kind, rungs in _ladders(reference):
        ladder = torch.cat([reference, *rungs]).clamp(0, 1)
        errors = (_values(hold, mixed(ladder, ladder, 0)) - target).flatten().clamp(-1e18, 1e18)
        (crossed,) = (errors[:-1] * errors[1:] <= 0).nonzero(as_tuple=True)
        if not len(crossed):
            continue
        rises = errors[crossed] < errors[crossed + 1]
        low, high = crossed + ~rises, crossed + rises
        gap = (errors[high] - errors[low]).clamp(min=1e-30)
        first = (-errors[low] / gap).clamp(0.01, 0.99).to(ladder.dtype)
        if len(crossed) > 2:
            order = _values(vary, mixed(ladder[low], ladder[high], first.view(-1, 1, 1, 1)))
            ends = order.flatten().argsort()[[0, -1]]
            low, high, gap, first = low[ends], high[ends], gap[ends], first[ends]
        zero, below, above = first * 0, ladder[low], ladder[high]
        columns = [first, first, zero, zero, zero + 1, gap.to(first), zero + tolerance.flatten()]
        images, _ = correct(
            partial(mixed, below, above),
            hold.value,
            target,
            torch.stack(columns, 1)[..., None, None],
            tries=30,
        )
        values = vary.value(images).flatten().tolist()
        found += [Rival(kind, *each) for each in zip(images, values, strict=True)]
    return [rival for rival in found if np.isfinite(rival.value)]
