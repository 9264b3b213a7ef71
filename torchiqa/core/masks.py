"""Carry a mask from the pixels to the positions of a map."""

import torch
from torch import Tensor

from torchiqa.core import filters

LEAST_KEPT = 0.25
"""Windows on a mask's edge are left out only while this share of its weight remains."""


def shrink(mask: Tensor, factor: int) -> Tensor:
    """The mask's weights, and in a second channel the share of each block that is masked out."""
    if mask.shape[1] == 1:
        mask = torch.cat([mask, (mask == 0).to(mask.dtype)], 1)
    return filters.shrink(mask, factor, "symmetric")


def map_weight(mask: Tensor, factor: int, reach: int, border: int) -> Tensor:
    """Weights with a mean of 1, for a map whose windows extend ``reach`` from their centre.

    A window that touches a masked pixel weighs 0, so a rectangle gives the score of the crop. Thin
    or speckled masks would lose nearly every window that way, so there each window weighs as its
    centre does. An empty mask gives equal weights, over images that were made identical.
    """
    weight, holes = shrink(mask, factor).split(1, 1)
    touched = filters.blur(holes, filters.box(2 * reach + 1), "zeros") > 0
    weight, touched = filters.crop(weight, border), filters.crop(touched, border)
    dims = tuple(range(1, weight.dim()))
    clear = weight.masked_fill(touched, 0)
    enough = clear.mean(dims, keepdim=True) >= LEAST_KEPT * weight.mean(dims, keepdim=True)
    weight = torch.where(enough, clear, weight)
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
