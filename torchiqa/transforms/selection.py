"""Order statistics by selection, in linear time. Only weighted values need a sort."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchiqa.core import devices, safe
from torchiqa.core.fusion import each, fusable, on_pixels, together
from torchiqa.core.tracing import can_read, is_differentiated


@fusable
def ranked(x: Tensor, *, first: int, many: int) -> Tensor:
    """Each image's values at one rank or two in a row, counted from 1, with no gradient."""
    values, last = x.detach().flatten(1), first + many - 1
    if not (values.is_cpu and can_read(values)):
        return torch.stack([values.kthvalue(k, 1).values for k in range(first, last + 1)], 1)
    parted = np.partition(values.numpy(), last - 1)  # numpy's is vectorised, and torch's is not.
    before = [parted[:, : last - 1].max(1)] if many == 2 else []
    return torch.from_numpy(np.stack([*before, parted[:, last - 1]], 1))


def _middle_places(weights: Tensor) -> Tensor:
    cumulative = weights.cumsum(1)
    half = cumulative[:, -1:] / 2
    return torch.cat([(cumulative < half).sum(1, True), (cumulative <= half).sum(1, True)], 1)


def median(values: Tensor, weight: Tensor | None = None) -> Tensor:
    """Of each row: (N, 1). An even count averages the middle two, unlike ``torch.median``."""
    if weight is not None:
        ordered, order = values.sort(1)
        ends = devices.in_float64(_middle_places, weight.gather(1, order))
        return ordered.gather(1, ends.clamp(max=values.shape[1] - 1)).mean(1, keepdim=True)
    return middles([values])[0].mean(1, keepdim=True)


def middles(rows: list[Tensor]) -> list[Tensor]:
    """For batches of rows of one length, each row's middle value, or its middle two.

    The first value that equals one has its gradient.
    """

    def picked(values: Tensor, found: Tensor) -> Tensor:
        if not is_differentiated(values):
            return found
        return values.gather(1, (values[:, None] == found[..., None]).to(torch.uint8).argmax(2))

    n, planes = rows[0].shape[1], [values.detach()[:, None, None] for values in rows]
    return list(map(picked, rows, each(ranked, planes, first=(n + 1) // 2, many=2 - n % 2)))


def extremes(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each plane's least and greatest value, (N, C, 1, 1). The first of each has the gradient."""
    flat = x.flatten(2)
    if x.is_cpu and can_read(x):
        values = flat.detach().numpy()
        places = torch.from_numpy(np.stack([values.argmin(2), values.argmax(2)], 2))
    elif is_differentiated(x):
        places = torch.stack([flat.argmin(2), flat.argmax(2)], 2)
    else:
        return flat[..., None].aminmax(dim=2, keepdim=True)
    return flat.gather(2, places)[..., None].split(1, 2)


def unit_gain(low: Tensor, high: Tensor) -> Tensor:
    """What takes the span between them to 1, or 0 if there is none."""
    return safe.divide(low.detach() * 0 + 1, high - low)


def stretch(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each plane's least value, and the gain that takes its span to 1, or 0 if it is flat."""
    low, high = extremes(x)
    return low, unit_gain(low, high)


@on_pixels
def stretched(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """From between ``low`` and ``high`` to [0, 1]. A flat plane becomes 0."""
    return (x - low) * unit_gain(low, high)


def lowest_each(rows: list[Tensor], share: float) -> list[tuple[Tensor, int]]:
    """``lowest`` with no weights, for each of several batches of rows."""
    counts = [max(1, int(share * values.shape[1] + 0.5)) for values in rows]
    given = zip(rows, counts, strict=True)
    calls = [partial(ranked, t.detach()[:, None, None], first=k, many=1) for t, k in given]
    return list(zip(together(calls), counts, strict=True))


def lowest(
    values: Tensor, share: float | Tensor, weight: Tensor | None
) -> tuple[Tensor, Tensor | int]:
    """The largest value among the lowest ``share`` of each row, and how many values that share is.

    With weights, whose largest is 1, they are what is counted. Both results are (N, 1). A share
    that is learned has its gradient through the count, as if that were not rounded.
    """
    if weight is None and not isinstance(share, Tensor):
        return lowest_each([values], share)[0]
    weight = torch.ones_like(values) if weight is None else weight
    ordered, order = values.detach().sort(1)

    def find(weights: Tensor, *learned: Tensor) -> tuple:
        cumulative = weights.cumsum(1)
        total = cumulative[:, -1:]
        wanted = (
            safe.rounded((learned[0] if learned else share) * total).clamp(min=1).minimum(total)
        )
        return (cumulative < wanted).sum(1, True).clamp(max=values.shape[1] - 1), wanted

    learned = [share] if isinstance(share, Tensor) else []
    place, wanted = devices.in_float64(find, weight.detach().gather(1, order), *learned)
    return ordered.gather(1, place), wanted.to(values.dtype)
