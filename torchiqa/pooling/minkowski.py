"""Minkowski pooling."""

from torch import Tensor

from torchiqa.core import checks, safe
from torchiqa.core.local import LocalMap
from torchiqa.pooling.base import Pooling


class Minkowski(Pooling):
    """``mean(|map| ** p)``, with no final root.

    That counts a negative similarity as good, so the loss keeps similarities positive instead.
    """

    name = "minkowski"

    def __init__(self, p: float = 2) -> None:
        super().__init__()
        self.p = checks.require_between("p", checks.require_positive("p", p), 0, 8)

    def forward(self, local: LocalMap) -> Tensor:
        return local.mean(safe.power(local.values.abs(), self.p))

    def loss(self, local: LocalMap) -> Tensor:
        if not local.higher_is_better:
            return self.forward(local)
        return local.mean(1 - safe.power(safe.positive(local.values), self.p))
