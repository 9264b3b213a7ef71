"""Carry a mask from the pixels to the positions of a map."""

import math

import torch
from torch import Tensor

from torchiqa.core import filters

_FAR = 2**29


def nearest_valid(mask: Tensor) -> Tensor:
    """For each pixel, the flat index of the nearest valid one in its row or column: (N, 1, P)."""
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
    return flat.gather(2, nearest.expand_as(flat)).view(images.shape)


def smoothed(images: Tensor, mask: Tensor) -> Tensor:
    """Before shrinking, a masked pixel is the mean of its valid neighbours, where it has any.

    Copies would make a block's mean noisier than it has to be.
    """
    valid = (mask > 0).to(images.dtype)
    share, total = (filters.blur(t, filters.box(3), "zeros") for t in (valid, images * valid))
    return torch.where((mask > 0) | (share == 0), images, total / share.clamp(min=1e-3))


def shrink(mask: Tensor, factor: int) -> Tensor:
    """The mask's weights, and in a second channel the share of each block that is masked out."""
    if mask.shape[1] == 1:
        mask = torch.cat([mask, (mask == 0).to(mask.dtype)], 1)
    return filters.shrink(mask, factor, "symmetric")


def map_weight(mask: Tensor, factor: int, reach: int, border: int) -> Tensor:
    """Weights with a mean of 1, for a map whose windows extend ``reach`` from their centre.

    A window weighs as much as is valid in it. One that reaches beyond the mask's bounding box
    weighs 0, so a rectangle gives the score of the crop. An empty mask gives equal weights, over
    images that were made identical.
    """
    weight, holes = shrink(mask, factor).split(1, 1)
    dims, valid = tuple(range(1, weight.dim())), holes < 1 - 1e-4
    if reach:
        taps = filters.gaussian(2 * reach + 1, 0.3 * reach)
        nearby, lost = filters.blur(torch.cat([weight, holes], 1), taps, "replicate").split(1, 1)
        weight = torch.where(valid, weight * (1 - lost), nearby)
    weight = filters.crop(weight, border)
    for dim in dims[1:] if reach else ():
        used = valid.any([d for d in dims if d != dim], keepdim=True).int()
        outside = ((used.cumsum(dim) == 0) | (used.flip(dim).cumsum(dim).flip(dim) == 0)).to(weight)
        padded = filters.pad_axis(outside, dim - weight.dim(), (reach, reach), "zeros")
        touched = padded.unfold(dim, 2 * reach + 1, 1).sum(-1) > 0
        clear = weight.masked_fill(touched.narrow(dim, border, weight.shape[dim]), 0)
        # A box that is thinner than a window keeps them all.
        weight = torch.where(clear.sum(dims, keepdim=True) > 0, clear, weight)
    weight = weight + (weight.mean(dims, keepdim=True) == 0)
    return weight / weight.mean(dims, keepdim=True)


def band_weight(mask: Tensor, counted: Tensor) -> Tensor:
    """``counted``, a band's own weights, shared out again by the mask. Their sum stays the same."""
    weight = torch.nn.functional.adaptive_avg_pool2d(mask, (counted.shape[2], counted.shape[3]))
    # The margin counts too where the mask lies wholly in it, and everything if the mask is empty.
    inner = weight * counted
    weight = torch.where(inner.sum((2, 3), keepdim=True) > 0, inner, weight)
    weight = torch.where(weight.sum((2, 3), keepdim=True) > 0, weight, counted)
    return weight * (counted.sum() / weight.sum((2, 3), keepdim=True))
