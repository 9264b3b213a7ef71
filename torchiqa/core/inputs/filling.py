"""Replace masked pixels, so that what they held reaches no window.

Each takes the reference's nearest valid pixel. A scattered hole takes that pixel's error too: a
copy, unlike an average, keeps the local noise, and so the score. Outside a solid region, copies
would multiply the error of its rim. There a pixel gets the mean error of the valid ones, which
adds no seam to an image that is too bright throughout.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchiqa.core import filters
from torchiqa.core.fusion import fusable

VALID, HOLE, OUTSIDE = 1.0, 0.0, -1.0
SOLID_REACH = 4
"""A valid pixel is of a solid region if a valid 3×3 block has its centre within this distance."""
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


def _copied(images: Tensor, nearest: Tensor) -> Tensor:
    flat = images.flatten(2)
    if flat.is_cpu:
        return flat.gather(2, nearest.expand_as(flat)).view(images.shape)
    # On a GPU, gather's gradient adds by atomics, and would not repeat. Indexing's sorts first.
    n, c = (torch.arange(size, device=flat.device) for size in flat.shape[:2])
    return flat[n[:, None, None], c[:, None], nearest].view(images.shape)


def _near(marked: Tensor, reach: int) -> Tensor:
    pool = F.max_pool2d if marked.dim() == 4 else F.max_pool3d
    return pool(marked.float(), 2 * reach + 1, 1, reach) > 0


def fill(x: Tensor, y: Tensor, valid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Both images' levels, filled; and whether each pixel is ``VALID``, a ``HOLE`` or ``OUTSIDE``.

    ``valid`` is (N, 1, ...), and 0 where they are masked. With no valid pixel, both are 0.
    """
    known, nearest, axes = valid > 0, nearest_valid(valid), tuple(range(2, x.dim()))
    is_solid, is_void = _near(~_near(~known, 1), SOLID_REACH), _near(~_near(known, 1), 1)
    outside = is_void & _copied(is_solid, nearest)
    x, y = x.where(known, 0), y.where(known, 0)
    error = (x - y).sum(axes, keepdim=True) / known.sum(axes, keepdim=True).clamp(min=1)
    x, y = _copied(x, nearest), _copied(y, nearest)
    kinds = torch.full_like(valid, HOLE).masked_fill(known, VALID).masked_fill(outside, OUTSIDE)
    return torch.where(outside, y + error, x), y, kinds


filled = fusable(fill)
"""``fill``, where only the first image needs a gradient."""


def smoothed(images: Tensor, kinds: Tensor) -> Tensor:
    """Before shrinking, a hole is the mean of its valid neighbours, where it has any.

    Copies would make a block's mean noisier than it has to be.
    """
    valid = (kinds == VALID).to(images.dtype)
    share, total = (filters.blur(t, filters.box(3), "zeros") for t in (valid, images * valid))
    return torch.where((kinds != HOLE) | (share == 0), images, total / share.clamp(min=1e-3))
