"""Poolings that stress the worst part of a map."""

import torch
from torch import Tensor

from torchiqa.core import checks, safe
from torchiqa.core.local import LocalMap
from torchiqa.kernels import pointwise, selection
from torchiqa.maps.base import Map
from torchiqa.pooling.base import Pooling

LEAST_SIMILARITY = 0.01
"""Similarities count as at least this under the power, which is steep at 0."""


def _parts(
    values: Tensor, edge: Tensor, weight: Tensor, *r: Tensor, best: float, loss: bool
) -> Tensor:
    """Stressed shortfalls and weights under the edge and at it; plain ones at it and over it.

    The values are turned so that high is good, and ``best`` is perfect.
    """
    plain = stressed = best - values
    if r:
        kept = safe.positive(values) if loss else values.clamp(min=LEAST_SIMILARITY)
        stressed = -(kept.log() * r[0]).expm1()
    under, over = torch.where(values < edge, weight, 0), torch.where(values > edge, weight, 0)
    tied = weight - under - over
    parts = [stressed * under, under, stressed * tied, tied, plain * tied, plain * over, over]
    return torch.cat(parts, 1)


def _blend(local: LocalMap, percent: float, w: float, *r: Tensor, loss: bool = False) -> Tensor:
    """The mean shortfall, in which the worst ``percent`` weigh ``w`` and are raised to any ``r``.

    Values that tie at the edge of that share belong to it in equal parts.
    """
    values = local.values if local.higher_is_better else -local.values
    rows, weight = (len(values), 1, -1, values.shape[-1]), local.flat_weight()
    if weight is not None:
        weight = weight / weight.detach().amax(1, keepdim=True)
    edge, wanted = selection.lowest(values.flatten(1), percent / 100, weight, local.backend)
    inputs = (
        values.reshape(rows),
        edge[..., None, None],
        values.new_ones(1, 1, 1, 1) if weight is None else weight.view(rows),
    )
    best = float(local.higher_is_better)
    sums = pointwise.run(
        _parts, *inputs, *r, backend=local.backend, summed=True, best=best, loss=loss
    )
    stressed, under, stressed_tied, tied, plain_tied, plain, over = sums.split(1, 1)
    part = ((wanted - under) / tied.clamp(min=1e-12)).clamp(0, 1).detach()
    total = w * (stressed + part * stressed_tied) + (1 - part) * plain_tied + plain
    return (total / (w * (under + part * tied) + (1 - part) * tied + over))[:, 0]


class Percentile(Pooling):
    """A mean in which the worst ``k`` percent weigh ``w`` (Moorthy and Bovik 2009)."""

    name = "percentile"

    def __init__(self, k: float = 6, w: float = 4000) -> None:
        super().__init__()
        self.k = checks.require_between("k", k, 0, 100)
        self.w = checks.require_positive("w", w)

    def forward(self, local: LocalMap) -> Tensor:
        return local.shortfall(_blend(local, self.k, self.w))


class RankingWeighted(Percentile):
    """Gu's ranking-based weighting: the worst ``k`` percent weigh ``w`` and are raised to ``r``.

    The paper omits all three; the defaults are our estimates. Scores crowd near 1, so the loss is
    ``(1 - score) / r``, with similarities kept positive so that the worst ones have a gradient.
    """

    name = "rw"

    def __init__(self, k: float = 30, w: float = 100, r: float = 0.05) -> None:
        super().__init__(k, w)
        self.r = checks.require_positive("r", r)

    def shortfall(self, local: LocalMap, adjustment: Tensor | None, loss: bool) -> Tensor:
        """``1 - score``, with ``adjustment`` (N,) added to ``r``."""
        r = local.values.new_full((1,), self.r) if adjustment is None else self.r + adjustment
        return _blend(local, self.k, self.w, r.view(-1, 1, 1, 1), loss=loss)

    def forward(self, local: LocalMap) -> Tensor:
        return 1 - self.shortfall(local, None, False)

    def loss(self, local: LocalMap) -> Tensor:
        return self.shortfall(local, None, True) / self.r

    def objection(self, source: Map) -> str | None:
        if not source.higher_is_better:
            return (
                f"{self.name} raises similarities to a power, and {source.name} is an error. "
                "Use percentile."
            )
        return None
