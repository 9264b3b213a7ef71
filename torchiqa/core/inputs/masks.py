"""Make a score count only the pixels that a mask marks as valid.

That takes two steps. Masked pixels are *filled* from valid ones, so that what they held reaches no
window. Then each position of the map gets a *weight*, by how much of its window is valid.
"""

import math

import torch
from torch import Tensor

from torchiqa.core import filters
from torchiqa.core.filters import Sizes

_FAR = 2**29


def nearest_valid(mask: Tensor) -> Tensor:
    """For each pixel, the flat index of the nearest valid one in its row or column: (N, C, P)."""
    size, axes, known = mask.shape[2:], range(2, mask.dim()), mask > 0
    source = torch.arange(math.prod(size), device=mask.device).view(size).expand_as(known)
    # A later round reaches the pixels that had no valid one along any axis.
    for first in axes:
        chosen, best = source, torch.full_like(known, _FAR // 2, dtype=torch.int32)
        for dim in axes[first - 2 :]:
            length = mask.shape[dim]
            place = torch.arange(length, dtype=torch.int32, device=mask.device)
            place = place.view(-1, *[1] * (mask.dim() - 1 - dim))
            before = place.where(known, -_FAR).cummax(dim).values - place
            after = place.where(known, _FAR).flip(dim).cummin(dim).values.flip(dim) - place
            step = before.where(-before <= after, after)
            found = source.gather(dim, (place + step).clamp(0, length - 1).long())
            chosen, best = found.where(step.abs() < best, chosen), best.minimum(step.abs())
        source, known = chosen, best < _FAR // 2
    return source.flatten(2)


def filled(images: Tensor, mask: Tensor, nearest: Tensor | None, grey: float) -> Tensor:
    """Each masked pixel replaced by the ``nearest`` valid one, or else by ``grey``.

    A window then holds valid pixels alone, and its weights still sum to 1. That normalises the
    windows of any map by the mask. Unlike an average, a copy keeps the local noise.
    """
    images = images.where(mask > 0, grey)
    if nearest is None:
        return images
    flat = images.flatten(2)
    if flat.is_cpu:
        return flat.gather(2, nearest.expand_as(flat)).view(images.shape)
    # On a GPU, gather's gradient adds by atomics, and would not repeat. Indexing's sorts first.
    n, c = (torch.arange(size, device=flat.device) for size in flat.shape[:2])
    return flat[n[:, None, None], c[:, None], nearest].view(images.shape)


def smoothed(images: Tensor, mask: Tensor) -> Tensor:
    """Before shrinking, a masked pixel is the mean of its valid neighbours, where it has any.

    Copies would make a block's mean noisier than it has to be.
    """
    valid = (mask > 0).to(images.dtype)
    share, total = (filters.blur(t, filters.box(3), "zeros") for t in (valid, images * valid))
    return torch.where((mask > 0) | (share == 0), images, total / share.clamp(min=1e-3))


def shrink(mask: Tensor, factor: int) -> Tensor:
    return filters.shrink(mask, factor, "symmetric")


def holes_in(mask: Tensor, holes: Tensor | None) -> Tensor:
    """The share of each pixel that is masked out: ``holes``, if the mask was shrunk before."""
    return (mask == 0).to(mask.dtype) if holes is None else holes


def shrink_both(mask: Tensor, holes: Tensor | None, factor: int) -> tuple[Tensor, ...]:
    return shrink(torch.cat([mask, holes_in(mask, holes)], 1), factor).chunk(2, 1)


def map_weight(
    mask: Tensor, factor: int, reach: Sizes, border: Sizes, holes: Tensor | None = None
) -> Tensor:
    """Weights with a mean of 1, for a map whose windows extend ``reach`` from their centre.

    A window weighs as much as is valid in it. One that reaches beyond the mask's bounding box
    weighs 0, so a rectangle gives the score of the crop. An empty mask gives equal weights, over
    images that were made identical.
    """
    weight, holes = shrink_both(mask, holes, factor)
    axes, valid = tuple(range(2, weight.dim())), holes < 1 - 1e-4
    reaches, borders = (filters.per_axis(sizes, len(axes)) for sizes in (reach, border))
    if any(reaches):
        taps = [filters.window_taps(2 * r + 1, 0.3 * r) for r in reaches]
        both = filters.blur_axes(torch.cat([weight, holes], 1), taps, "replicate")
        nearby, lost = both.chunk(2, 1)
        weight = torch.where(valid, weight * (1 - lost), nearby)
    weight = filters.crop(weight, border)
    for dim, r, lost_side in zip(axes, reaches, borders, strict=True) if any(reaches) else ():
        used = valid.any([d for d in axes if d != dim], keepdim=True).int()
        outside = ((used.cumsum(dim) == 0) | (used.flip(dim).cumsum(dim).flip(dim) == 0)).to(weight)
        padded = filters.pad_axis(outside, dim - weight.dim(), (r, r), "zeros")
        touched = padded.unfold(dim, 2 * r + 1, 1).sum(-1) > 0
        clear = weight.masked_fill(touched.narrow(dim, lost_side, weight.shape[dim]), 0)
        # A box that is thinner than a window keeps them all.
        weight = torch.where(clear.sum(axes, keepdim=True) > 0, clear, weight)
    weight = weight + (weight.mean((1, *axes), keepdim=True) == 0)
    return weight / weight.mean((1, *axes), keepdim=True)


def band_weight(mask: Tensor, counted: Tensor) -> Tensor:
    """``counted``, a band's own weights, shared out again by the mask. Their sum stays the same."""
    weight = torch.nn.functional.adaptive_avg_pool2d(mask, (counted.shape[2], counted.shape[3]))
    # The margin counts too where the mask lies wholly in it, and everything if the mask is empty.
    inner = weight * counted
    weight = torch.where(inner.sum((2, 3), keepdim=True) > 0, inner, weight)
    weight = torch.where(weight.sum((2, 3), keepdim=True) > 0, weight, counted)
    return weight * (counted.sum() / weight.sum((2, 3), keepdim=True))
