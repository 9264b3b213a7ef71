"""Any module or function of a map, as a pooling."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchiqa.core.external import path_of
from torchiqa.core.local import LocalMap
from torchiqa.pooling.base import Pooling


class PoolingAdapter(Pooling):
    """``module(values)`` gives the scores, from a map of shape (N, C, h, w). It takes no mask.

    The score points the map's way, unless the module has the attribute ``higher_is_better``.
    """

    takes_mask = False
    _built_in = False

    def __init__(self, module: Callable) -> None:
        super().__init__()
        self.name, self.module = path_of(module), module
        self.higher_is_better = getattr(module, "higher_is_better", None)

    def forward(self, local: LocalMap) -> Tensor:
        if local.weight is not None:
            raise ValueError(f"{self.name} would ignore the mask. Make it a subclass of Pooling.")
        return self.module(local.values).flatten()

    def loss(self, local: LocalMap) -> Tensor:
        perfect = replace(local, values=local.shortfall(local.values.detach() * 0))
        return (self.forward(local) - self.forward(perfect)).abs()
