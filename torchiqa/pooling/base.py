"""The base class of poolings."""

from typing import Any, ClassVar

from torch import Tensor

from torchiqa.core.configured import Configured, Options
from torchiqa.core.local import LocalMap
from torchiqa.core.picture import Pair
from torchiqa.maps.base import Map


class Pooling(Configured):
    """Turns a ``LocalMap``, or a tensor of similarities, into scores of shape (N,).

    A subclass sets ``name`` and writes ``forward``.
    """

    map_defaults: ClassVar[Options] = {}
    """Options of the map that this pooling's paper fixes, unless the user sets them."""
    map_paper: ClassVar[Options] = {}
    """Options of the map under ``preset=paper``."""
    spreads_nan: ClassVar[bool] = False
    takes_volumes: ClassVar[bool] = True

    def __call__(self, local: LocalMap | Tensor) -> Any:
        if isinstance(local, Tensor):
            local = LocalMap(local[(None,) * max(4 - local.dim(), 0)])
        return super().__call__(local)

    def forward(self, local: LocalMap) -> Tensor:
        raise NotImplementedError

    def loss(self, local: LocalMap) -> Tensor:
        """At least 0, and 0 for a perfect map."""
        return local.shortfall(self.forward(local))

    def pool(self, source: Map, pair: Pair, loss: bool) -> Tensor:
        """The score or the loss, for poolings that have a better way than through one map."""
        local = source.local(pair, loss)
        return self.loss(local) if loss else self.forward(local)

    def direction(self, source: Map) -> bool:
        """Whether a higher score is better, over this map."""
        return source.higher_is_better

    def objection(self, source: Map) -> str | None:
        """Why this pooling means nothing over this map, if so."""
        return None

    def least_side(self, source: Map) -> int:
        return 1

    def size_hint(self) -> str:
        return "Use larger images, downsample=1, or a pooling such as mean or sd."
