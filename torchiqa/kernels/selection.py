"""Order statistics by selection, in linear time. Only weighted values need a sort."""

import numpy as np
import torch
from torch import Tensor

from torchiqa.core.tracing import can_read


def kth_smallest(values: Tensor, k: int) -> Tensor:
    """Of each row of (N, n), counting from 1: (N, 1), with no gradient."""
    values = values.detach()
    if values.is_cpu and can_read(values):  # numpy's selection is vectorised, and torch's is not.
        return torch.from_numpy(np.partition(values.numpy(), k - 1)[:, k - 1 : k].copy())
    return values.kthvalue(k, 1, keepdim=True).values


def _attached(values: Tensor, chosen: Tensor) -> Tensor:
    """``chosen``, with the gradient of the first value that equals it."""
    if not values.requires_grad:
        return chosen
    return values.gather(1, (values == chosen).to(torch.uint8).argmax(1, keepdim=True))


def median(values: Tensor, weight: Tensor | None = None) -> Tensor:
    """Of each row: (N, 1). An even count averages the middle two, unlike ``torch.median``."""
    if weight is not None:
        ordered, order = values.sort(1)
        cumulative = weight.double().gather(1, order).cumsum(1)
        half = cumulative[:, -1:] / 2
        ends = torch.cat([(cumulative < half).sum(1, True), (cumulative <= half).sum(1, True)], 1)
        return ordered.gather(1, ends.clamp(max=values.shape[1] - 1)).mean(1, keepdim=True)
    n, fixed = values.shape[1], values.detach()
    if fixed.is_cpu and can_read(fixed):
        parted = np.partition(fixed.numpy(), n // 2)
        upper = torch.from_numpy(parted[:, n // 2, None].copy())
        lower = upper if n % 2 else torch.from_numpy(parted[:, : n // 2].max(1, keepdims=True))
    else:
        lower, upper = kth_smallest(fixed, (n + 1) // 2), kth_smallest(fixed, n // 2 + 1)
    return (_attached(values, lower) + _attached(values, upper)) / 2


def lowest_count(n: int, share: float) -> int:
    return max(1, int(share * n + 0.5))


def lowest(values: Tensor, share: float, weight: Tensor | None = None) -> Tensor:
    """How far each value belongs to the lowest ``share`` of its row: 1, 0, or between for ties."""
    values = values.detach()
    if weight is None:
        wanted: Tensor | int = lowest_count(values.shape[1], share)
        edge, weight = kth_smallest(values, int(wanted)), values.new_ones(())
    else:
        weight = weight.detach() / weight.detach().amax(1, keepdim=True)
        ordered, order = values.sort(1)
        cumulative = weight.double().gather(1, order).cumsum(1)
        wanted = (share * cumulative[:, -1:] + 0.5).floor().clamp(min=1).minimum(cumulative[:, -1:])
        edge = ordered.gather(1, (cumulative < wanted).sum(1, True).clamp(max=values.shape[1] - 1))
    below, level = values < edge, values == edge
    missing = wanted - (below * weight).sum(1, keepdim=True)
    tied = (missing / (level * weight).sum(1, keepdim=True).clamp(min=1e-12)).to(values.dtype)
    return torch.where(level, tied, below.to(values.dtype))
