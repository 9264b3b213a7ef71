"""Ways in which an extreme image says less about a metric than it seems to."""

import torch
from torch import Tensor

from torchiqa.competition.contender import Contender
from torchiqa.core import filters
from torchiqa.core.inputs import color
from torchiqa.core.metric import Metric

_LEAST_SHARE = 0.3
"""Of the squared error, for a part of it to be worth a word."""
_UNSEEN = 0.1
"""A metric nearly ignores a part where it has less than this much of its due of squared slope."""
BOUNDS = {
    "running": "the steps ran out first. Add --resume with more --steps",
    "stalled": "the walk stalled at a jump or kink of a metric",
}


def _share(whole: Tensor, rest: Tensor) -> float:
    return float(1 - rest.square().sum() / whole.square().sum().clamp(min=1e-30))


def _border(error: Tensor, slope: Tensor) -> int:
    """The width of a border that has much of the error or of its detail, and little slope; or 0."""
    detail, shortest = (
        error - filters.blur(error, filters.box(5), "symmetric"),
        min(error.shape[2:]),
    )
    for side in sorted({1, 2, 4, shortest // 16, shortest // 12} - {0}, reverse=True):
        if 2 * side < shortest:
            area = 1 - filters.crop(error, side).numel() / error.numel()
            *dense, seen = (_share(t, filters.crop(t, side)) for t in (error, detail, slope))
            if max(dense) >= max(_LEAST_SHARE, 1.5 * area) and seen <= _UNSEEN * area:
                return side
    return 0


def hiding_places(metric: Metric, image: Tensor, reference: Tensor) -> list[str]:
    """Where much of the error lies unseen by ``metric``. The images are (C, H, W) and uint8.

    What it sees is read from its gradient: at the image, and at a slightly noisy reference.
    """
    y, found = reference[None] / 255, []
    error, noise = image / 255 - y, torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    probes = torch.cat([y + error, (y + 0.02 * noise.to(y)).clamp(0, 1)])
    slopes = [s for s in Contender(metric, y, y, (0, 1)).gradient(probes).split(1) if s.any()]
    if side := max((_border(error, slope) for slope in slopes), default=0):
        found.append(
            f"much of its error hides in the outer {side} pixels, a border that {metric.name} "
            "nearly ignores"
        )
    if len(image) == 3:
        grey = color.mix(error, (color.BT601,)).expand_as(error)
        if metric._is_grey() and (share := _share(error, grey)) >= _LEAST_SHARE:
            found.append(
                f"{share:.0%} of its squared error hides in colour, which {metric.name} cannot see"
            )
    return found
