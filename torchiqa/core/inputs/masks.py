"""From a mask, or from weights for the pixels, to a weight for each position of a map.

A mask also hides pixels, which ``filling`` replaces. Those are its *holes*. Weights have none.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchiqa.core import filters
from torchiqa.core.filters import Sizes
from torchiqa.core.fusion import on_pixels


class Weighted(NamedTuple):
    """What stands for the mask of a call that has ``weight=``."""

    mask: Tensor | None
    weight: Tensor


def joined(mask: Tensor | None, weight: Tensor | None) -> Any:
    return mask if weight is None else Weighted(mask, weight)


def keywords(mask: Any) -> dict[str, Tensor]:
    """``joined``, undone: those of ``mask`` and ``weight`` that were given."""
    both = mask._asdict() if isinstance(mask, Weighted) else {"mask": mask}
    return {key: value for key, value in both.items() if value is not None}


def shrink(mask: Tensor, factor: int) -> Tensor:
    return filters.shrink(mask, factor, "symmetric")


def holes_in(mask: Tensor, holes: Tensor | None) -> Tensor:
    """The share of each pixel that is masked out: ``holes``, if the mask was shrunk before."""
    return (mask == 0).to(mask.dtype) if holes is None else holes


def shrink_both(mask: Tensor, holes: Tensor | None, factor: int) -> tuple[Tensor, ...]:
    return shrink(mask, factor), shrink(holes_in(mask, holes), factor)


def _blurred(planes: Tensor, taps: list[filters.Taps]) -> Tensor:
    if len(taps) == 2:
        return filters.correlate(planes, filters.separable(*taps), "replicate")
    return filters.blur_axes(planes, taps, "replicate")


def _by_window(weight: Tensor, holes: Tensor, taps: tuple) -> Tensor:
    """A valid pixel's weight falls by its window's holes, and a hole takes its neighbours'."""
    nearby, lost = (_blurred(planes, list(taps)) for planes in (weight, holes))
    return torch.where(holes < _MASKED, weight * (1 - lost).relu(), nearby)


_by_flat_window = on_pixels(_by_window)
_MASKED = 1 - 1e-4


def _within_box(holes: Tensor, reaches: tuple, borders: tuple) -> Tensor:
    """Whether each window keeps to the valid pixels' bounding box, on the axes where any can."""
    axes, inside = range(2, holes.dim()), []
    for dim, reach, border in zip(axes, reaches, borders, strict=True):
        used = (holes.amin([d for d in axes if d != dim], keepdim=True) < _MASKED).int()
        beyond = ((used.cumsum(dim) == 0) | (used.flip(dim).cumsum(dim).flip(dim) == 0)).to(holes)
        padded = filters.pad_axis(beyond, dim - holes.dim(), (reach, reach), "zeros")
        clear = padded.unfold(dim, 2 * reach + 1, 1).sum(-1) == 0
        clear = clear.narrow(dim, border, clear.shape[dim] - 2 * border)
        inside.append((clear | ~clear.any(dim, keepdim=True)).to(holes))
    return functools.reduce(torch.mul, inside)


def _first_not_empty(*choices: Tensor) -> Tensor:
    """For each image, the first weights that are not all 0, or else equal ones. Their mean is 1."""
    axes, found, is_open = tuple(range(1, choices[0].dim())), None, None
    for weight in choices:
        mean = weight.mean(axes, keepdim=True)
        is_taken = mean > 0 if is_open is None else is_open & (mean > 0)
        gain = is_taken / mean.masked_fill(~is_taken, 1)
        found = weight * gain if found is None else found.addcmul(weight, gain)
        is_open = ~is_taken if is_open is None else is_open & ~is_taken
    return found + is_open  # type: ignore[operator]


def map_weight(
    mask: Tensor, factor: int, reach: Sizes, border: Sizes, holes: Tensor | None = None
) -> Tensor:
    """Weights with a mean of 1, for a map whose windows extend ``reach`` from their centre.

    A window weighs as much as is valid in it. One that reaches beyond the mask's bounding box
    weighs 0, so a rectangle gives the score of the crop. An empty mask gives equal weights.
    """
    weight, holes = shrink_both(mask, holes, factor)
    reaches, borders = (filters.per_axis(sizes, weight.dim() - 2) for sizes in (reach, border))
    if not any(reaches):
        return _first_not_empty(filters.crop(weight, border))
    taps = tuple(filters.window_taps(2 * r + 1, 0.3 * r) for r in reaches)
    by_window = _by_flat_window if len(taps) == 2 else _by_window
    weight = filters.crop(by_window(weight, holes, taps=taps), border)
    return _first_not_empty(weight * _within_box(holes, reaches, borders), weight)


def strided_weight(mask: Tensor, size: Sequence[int], stride: int) -> Tensor:
    """Weights with a mean of 1, for a map of this size whose positions are centred on the image."""
    margins = tuple(
        max(whole - n * stride, 0) // 2 for whole, n in zip(mask.shape[2:], size, strict=True)
    )
    inner, whole = (
        F.adaptive_avg_pool2d(t, (size[0], size[1])) for t in (filters.crop(mask, margins), mask)
    )
    return _first_not_empty(inner, whole)


def band_weight(mask: Tensor, counted: Tensor) -> Tensor:
    """``counted``, a band's own weights, shared out again by the mask. Their sum stays the same."""
    weight = F.adaptive_avg_pool2d(mask, (counted.shape[2], counted.shape[3]))
    # The margin counts too where the mask lies wholly in it, and everything if the mask is empty.
    inner = weight * counted
    weight = torch.where(inner.sum((2, 3), keepdim=True) > 0, inner, weight)
    weight = torch.where(weight.sum((2, 3), keepdim=True) > 0, weight, counted)
    return weight * (counted.sum() / weight.sum((2, 3), keepdim=True))
