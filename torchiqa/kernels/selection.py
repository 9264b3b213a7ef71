"""Order statistics by selection, in linear time. Only weighted values need a sort."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.tracing import can_read, is_differentiated
from torchiqa.kernels import dispatch
from torchiqa.kernels.kernel import Kernel, Operands


class Ranks(NamedTuple):
    """One rank or two in a row, counted from 1."""

    first: int
    many: int = 1


class Selection(Kernel):
    """On a GPU, torch's ``kthvalue`` gives each row to a single block of threads."""

    name = module = "selection"
    devices = ("cuda",)
    has_gradient = False

    def portable(self, operands: Operands, settings: Ranks) -> Tensor:
        values, last = operands.x.detach().flatten(1), sum(settings) - 1
        if not (values.is_cpu and can_read(values)):
            ranks = range(settings.first, last + 1)
            return torch.stack([values.kthvalue(k, 1).values for k in ranks], 1)
        parted = np.partition(values.numpy(), last - 1)  # numpy's is vectorised; torch's is not.
        before = [parted[:, : last - 1].max(1)] if settings.many == 2 else []
        return torch.from_numpy(np.stack([*before, parted[:, last - 1]], 1))

    def shape(self, x: Tensor, settings: Ranks) -> Sequence[int]:
        return x.shape[0], settings.many

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, kept: list[Tensor]
    ) -> None:
        code.select(operands.x.reshape(len(out), 1, 1, -1).contiguous(), settings.first, out)

    def obstacle(self, operands: Operands, settings: Ranks) -> str | None:
        return None if operands.dtype in (torch.float32, torch.float64) else "it needs wider floats"

    def probe(self) -> Ranks:
        return Ranks(1000, 2)


SELECTION = Selection()


def ranked(values: Tensor, ranks: Ranks, backend: str) -> Tensor:
    """The values at these ranks in each row of (N, n), with no gradient."""
    operands = Operands.plain(values.detach()[:, None, None])
    return dispatch.run(SELECTION, operands, ranks, dispatch.optional(backend))


def _attached(values: Tensor, chosen: Tensor) -> Tensor:
    """``chosen``, with the gradient of the first value that equals it."""
    if not is_differentiated(values):
        return chosen
    return values.gather(1, (values == chosen).to(torch.uint8).argmax(1, keepdim=True))


def median(values: Tensor, weight: Tensor | None, backend: str) -> Tensor:
    """Of each row: (N, 1). An even count averages the middle two, unlike ``torch.median``."""
    if weight is not None:
        ordered, order = values.sort(1)
        cumulative = weight.double().gather(1, order).cumsum(1)
        half = cumulative[:, -1:] / 2
        ends = torch.cat([(cumulative < half).sum(1, True), (cumulative <= half).sum(1, True)], 1)
        return ordered.gather(1, ends.clamp(max=values.shape[1] - 1)).mean(1, keepdim=True)
    n = values.shape[1]
    middle = ranked(values, Ranks((n + 1) // 2, 2 - n % 2), backend)
    return (_attached(values, middle[:, :1]) + _attached(values, middle[:, -1:])) / 2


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


def lowest(
    values: Tensor, share: float, weight: Tensor | None, backend: str
) -> tuple[Tensor, Tensor | int]:
    """The largest value among the lowest ``share`` of each row, and how many values that share is.

    With weights, whose largest is 1, they are what is counted. Both results are (N, 1).
    """
    if weight is None:
        count = max(1, int(share * values.shape[1] + 0.5))
        return ranked(values, Ranks(count), backend), count
    ordered, order = values.detach().sort(1)
    cumulative = weight.detach().double().gather(1, order).cumsum(1)
    wanted = (share * cumulative[:, -1:] + 0.5).floor().clamp(min=1).minimum(cumulative[:, -1:])
    place = (cumulative < wanted).sum(1, True).clamp(max=values.shape[1] - 1)
    return ordered.gather(1, place), wanted.to(values.dtype)
