"""Hypothesis-testing pooling (Zhu, Zhou, Yang and Xue 2018)."""

from torch import Tensor

from torchiqa.core import checks
from torchiqa.core.local import LocalMap
from torchiqa.kernels.deviation import Settings, deviation, distance
from torchiqa.maps.base import Map
from torchiqa.pooling.base import Pooling


class HypothesisTest(Pooling):
    """``log(t + k)`` for the t statistic ``(mean - c) / (s / √n)``. It grows with the image's size.

    ``c`` defaults to the paper's value for the map: 0.8 for a similarity. The test is right-sided
    for a similarity and left-sided for an error. t is the same for both, so the score points the
    map's way, and ``side`` only confirms which is meant.

    Two cases are ours: s counts as at least 1e-6, and below ``t + k = 1`` the logarithm goes on as
    ``-log(2 - t - k)``, which keeps the order. The score is unbounded near identity, so the loss is
    the root mean square distance of the map from perfect, which holds both the mean and s.
    """

    name = "ht"
    spreads_nan = True

    def __init__(self, c: float | None = None, k: float = 3000, side: str = "auto") -> None:
        super().__init__()
        self.c = None if c is None else checks.require_between("c", c)
        self.k = checks.require_between("k", k, 0)
        self.side = checks.require_choice("side", side, ("auto", "right", "left"))

    def forward(self, local: LocalMap) -> Tensor:
        c = self.c if self.c is not None else (local.source or Map).neutral
        if c is None:
            raise ValueError(f"ht cannot pool this map: {self.objection(local.source)}")
        return deviation(local, Settings(sample=True, test=(c, self.k)))

    def loss(self, local: LocalMap) -> Tensor:
        return distance(local)

    def objection(self, source: Map) -> str | None:
        if self.c is None and source.neutral is None:
            return (
                f"the test compares the mean with a middling value c, and {source.name} has no "
                "natural one. Set c, in the map's units."
            )
        fitting = "right" if source.higher_is_better else "left"
        if self.side not in ("auto", fitting):
            return (
                f"a {self.side}-sided test on this map would look for damage. Use side={fitting}."
            )
        return None
