"""Poolings that stress the worst part of a map."""

from torch import Tensor

from torchiqa.core import checks, safe
from torchiqa.core.local import LocalMap
from torchiqa.kernels import selection
from torchiqa.maps.base import Map
from torchiqa.pooling.base import Pooling

LEAST_SIMILARITY = 0.01
"""Similarities count as at least this under the power, which is steep at 0."""


def _worst(local: LocalMap, percent: float) -> Tensor:
    ranked = (local.values if local.higher_is_better else -local.values).flatten(1)
    return selection.lowest(ranked, percent / 100, local.flat_weight()).view(local.values.shape)


def _blend(local: LocalMap, worst: Tensor, stressed: Tensor, weight: float) -> Tensor:
    """The mean shortfall, with ``stressed`` at ``weight`` where a value is among the worst."""
    total = local.mean(worst * weight * stressed + (1 - worst) * local.shortfall())
    return total / (1 + (weight - 1) * local.mean(worst))


class Percentile(Pooling):
    """A mean in which the worst ``k`` percent weigh ``w`` (Moorthy and Bovik 2009)."""

    name = "percentile"

    def __init__(self, k: float = 6, w: float = 4000) -> None:
        super().__init__()
        self.k = checks.require_between("k", k, 0, 100)
        self.w = checks.require_positive("w", w)

    def forward(self, local: LocalMap) -> Tensor:
        return local.shortfall(_blend(local, _worst(local, self.k), local.shortfall(), self.w))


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
        r = (
            self.r
            if adjustment is None
            else (self.r + adjustment).view(-1, *[1] * (local.values.dim() - 1))
        )
        kept = safe.positive(local.values) if loss else local.values.clamp(min=LEAST_SIMILARITY)
        return _blend(local, _worst(local, self.k), -(kept.log() * r).expm1(), self.w)

    def forward(self, local: LocalMap) -> Tensor:
        return 1 - self.shortfall(local, None, False)

    def loss(self, local: LocalMap) -> Tensor:
        return self.shortfall(local, None, True) / self.r

    def objection(self, source: Map) -> str | None:
        if not source.higher_is_better:
            return f"{self.name} raises similarities to a power, and {source.name} is an error. Use percentile."
        return None
