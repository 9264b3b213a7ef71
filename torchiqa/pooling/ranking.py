"""Poolings that stress the worst part of a map."""

from typing import Any

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.cache import numbers
from torchiqa.core.fusion import on_pixels, on_sums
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


@on_sums
def _blended(sums: Tensor, wanted: Tensor, given: Tensor) -> Tensor:
    stressed, under, stressed_tied, tied, plain_tied, plain, over = sums.split(1, 1)
    w, base, gain = given.split(1, 1)
    part = (wanted - under.detach()) / tied.detach().clamp(min=1e-12)
    part = safe.with_gradient_of(part.clamp(0, 1), part)
    total = w * (stressed + part * stressed_tied) + (1 - part) * plain_tied + plain
    return base + gain * total / (w * (under + part * tied) + (1 - part) * tied + over)


def _blend(
    local: LocalMap, percent: float, w: float, *r: Tensor, loss: bool, base: float, gain: Any
) -> Tensor:
    """``base + gain`` times the mean shortfall, where the worst ``percent`` weigh ``w``.

    Those are raised to any ``r``. Values that tie at their edge belong to them in equal parts.
    """
    values = local.values if local.higher_is_better else -local.values
    rows, weight = (len(values), 1, -1, values.shape[-1]), local.flat_weight()
    if weight is not None:
        weight = weight / weight.detach().amax(1, keepdim=True)
    edge, wanted = selection.lowest(values.flatten(1), percent / 100, weight)
    inputs = (
        values.reshape(rows),
        edge[..., None, None],
        numbers((1.0,), values) if weight is None else weight.view(rows),
    )
    best = float(local.higher_is_better)
    sums = _parts(*inputs, *r, summed="later", best=best, loss=loss)
    count = wanted[..., None, None] if isinstance(wanted, Tensor) else numbers((wanted,), values)
    return _blended(sums, count, numbers((w, base, gain), values))


@register("percentile")
class Percentile(Pooling):
    """A mean in which the worst ``k`` percent weigh ``w`` (Moorthy and Bovik 2009)."""

    spreads_nan = True

    k = Option(
        6, between(0, 100), "The percentage of the map that is its worst part.", learnable=True
    )
    w = Option(4000, positive, "The weight of that part.", learnable=True)

    def forward(self, local: LocalMap) -> Tensor:
        base, gain = (1.0, -1.0) if local.higher_is_better else (0.0, 1.0)
        return _blend(local, self.k, self.w, loss=False, base=base, gain=gain)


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
        return self._scaled(local, adjustment, loss, 0.0, 1.0)

    def _scaled(
        self, local: LocalMap, adjustment: Any, loss: bool, base: float, gain: Any
    ) -> Tensor:
        r = numbers((self.r,), local.values) if adjustment is None else adjustment + self.r
        return _blend(local, self.k, self.w, r.view(-1, 1, 1, 1), loss=loss, base=base, gain=gain)

    def forward(self, local: LocalMap, adjustment: Tensor | None = None) -> Tensor:
        return self._scaled(local, adjustment, False, 1.0, -1.0)

    def loss(self, local: LocalMap) -> Tensor:
        return self._scaled(local, None, True, 0.0, 1 / self.r)

    def objection(self, source: Map) -> str | None:
        if not source.higher_is_better:
            return (
                f"{self.name} raises similarities to a power, and {source.name} is an error. "
                "Use percentile."
            )
        return None
