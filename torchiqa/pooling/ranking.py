"""Poolings that stress the worst part of a map."""

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.fusion import on_pixels
from torchiqa.core.local import LocalMap
from torchiqa.core.options import Option, between, positive
from torchiqa.core.registry import register
from torchiqa.maps.base import Map
from torchiqa.pooling.base import Pooling
from torchiqa.transforms import selection

LEAST_SIMILARITY = 0.01
"""Similarities count as at least this under the power, which is steep at 0."""


@on_pixels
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
    edge, wanted = selection.lowest(values.flatten(1), percent / 100, weight)
    inputs = (
        values.reshape(rows),
        edge[..., None, None],
        values.new_ones(1, 1, 1, 1) if weight is None else weight.view(rows),
    )
    best = float(local.higher_is_better)
    sums = _parts(*inputs, *r, summed=True, best=best, loss=loss)
    stressed, under, stressed_tied, tied, plain_tied, plain, over = sums.split(1, 1)
    part = (wanted - under.detach()) / tied.detach().clamp(min=1e-12)
    part = safe.with_gradient_of(part.clamp(0, 1), part)
    total = w * (stressed + part * stressed_tied) + (1 - part) * plain_tied + plain
    return (total / (w * (under + part * tied) + (1 - part) * tied + over))[:, 0]


@register("percentile")
class Percentile(Pooling):
    """A mean in which the worst ``k`` percent weigh ``w`` (Moorthy and Bovik 2009)."""

    k = Option(
        6, between(0, 100), "The percentage of the map that is its worst part.", learnable=True
    )
    w = Option(4000, positive, "The weight of that part.", learnable=True)

    def forward(self, local: LocalMap) -> Tensor:
        return local.shortfall(_blend(local, self.k, self.w))


@register("rw")
class RankingWeighted(Percentile):
    """Gu's ranking-based weighting: the worst ``k`` percent weigh ``w`` and are raised to ``r``.

    The paper omits all three; the defaults are our estimates. Scores crowd near 1, so the loss is
    ``(1 - score) / r``, with similarities kept positive so that the worst ones have a gradient.
    """

    k = Percentile.k.but(default=30)
    w = Percentile.w.but(default=100)
    r = Option(0.05, positive, "The power to which that part is raised.", learnable=True)

    def shortfall(self, local: LocalMap, adjustment: Tensor | None, loss: bool) -> Tensor:
        """``1 - score``, with ``adjustment`` (N,) added to ``r``."""
        r = (local.values.new_zeros(1) if adjustment is None else adjustment) + self.r
        return _blend(local, self.k, self.w, r.view(-1, 1, 1, 1), loss=loss)

    def forward(self, local: LocalMap, adjustment: Tensor | None = None) -> Tensor:
        return 1 - self.shortfall(local, adjustment, False)

    def loss(self, local: LocalMap) -> Tensor:
        return self.shortfall(local, None, True) / self.r

    def objection(self, source: Map) -> str | None:
        if not source.higher_is_better:
            return (
                f"{self.name} raises similarities to a power, and {source.name} is an error. "
                "Use percentile."
            )
        return None
