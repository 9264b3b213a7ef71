"""Order statistics by selection, in linear time. Only weighted values need a sort."""

import numpy as np
import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.tracing import can_read, is_differentiated


def kth_smallest(values: Tensor, k: int) -> Tensor:
    """Of each row of (N, n), counting from 1: (N, 1), with no gradient."""
    values = values.detach()
    if values.is_cpu and can_read(values):  # numpy's selection is vectorised, and torch's is not.
        return torch.from_numpy(np.partition(values.numpy(), k - 1)[:, k - 1 : k].copy())
    return values.kthvalue(k, 1, keepdim=True).values


def _attached(values: Tensor, chosen: Tensor) -> Tensor:
    """``chosen``, with the gradient of the first value that equals it."""
    if not is_differentiated(values):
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


def stretch(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each plane's least value, and the gain that takes its span to 1, or 0 if it is flat."""
    flat = x.flatten(2)
    if x.is_cpu and can_read(x):
        values = flat.detach().numpy()
        places = torch.from_numpy(np.stack([values.argmin(2), values.argmax(2)], 2))
    else:
        places = torch.stack([flat.argmin(2), flat.argmax(2)], 2)
    low, high = flat.gather(2, places)[..., None].split(1, 2)
    return low, safe.divide(torch.ones_like(low), high - low)


def lowest(values: Tensor, share: float, weight: Tensor | None) -> tuple[Tensor, Tensor | int]:
    """The largest value among the lowest ``share`` of each row, and how many values that share is.

    With weights, whose largest is 1, they are what is counted. Both results are (N, 1).
    """
    if weight is None:
        count = max(1, int(share * values.shape[1] + 0.5))
        return kth_smallest(values, count), count
    ordered, order = values.detach().sort(1)
    cumulative = weight.detach().double().gather(1, order).cumsum(1)
    wanted = (share * cumulative[:, -1:] + 0.5).floor().clamp(min=1).minimum(cumulative[:, -1:])
    place = (cumulative < wanted).sum(1, True).clamp(max=values.shape[1] - 1)
    return ordered.gather(1, place), wanted.to(values.dtype)
