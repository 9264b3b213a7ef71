"""Minkowski pooling."""

from torch import Tensor

from torchiqa.core import checks, safe
from torchiqa.core.local import LocalMap
from torchiqa.core.options import Option
from torchiqa.core.registry import register
from torchiqa.pooling.base import Pooling


def _order(name: str, value: float) -> float:
    return checks.require_between(name, checks.require_positive(name, value), 0, 8)


@register("minkowski")
class Minkowski(Pooling):
    """``mean(|map| ** p)``, with no final root.

    That counts a negative similarity as good, so the loss keeps similarities positive instead.
    """

    p = Option(2, _order, "The power.", learnable=True)

    def forward(self, local: LocalMap) -> Tensor:
        return local.mean(safe.power(local.values.abs(), self.p))

    def loss(self, local: LocalMap) -> Tensor:
        if not local.higher_is_better:
            return self.forward(local)
        return local.mean(1 - safe.power(safe.positive(local.values), self.p))
