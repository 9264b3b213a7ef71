"""The base class of poolings."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

from torch import Tensor

from torchiqa.core import fusion, private
from torchiqa.core.configured import Configured, Options
from torchiqa.core.local import LocalMap
from torchiqa.core.picture import Pair
from torchiqa.core.wrapped import path_of
from torchiqa.maps.base import Map


def _or_loss(forward: Callable) -> Callable:
    """Hooks fire only around ``forward``, so the loss is reached through it too."""

    @functools.wraps(forward)
    def either(self: "Pooling", local: LocalMap, *more: Any, **keywords: Any) -> Tensor:
        if isinstance(local, LocalMap) and local.for_loss:
            return self.loss(replace(local, for_loss=False))
        return forward(self, local, *more, **keywords)

    return either


class Pooling(Configured):
    """Turns a ``LocalMap``, or a tensor of similarities, into scores of shape (N,).

    A subclass writes ``forward``, and ``loss`` if the score's distance from perfect would not do.
    """

    role: ClassVar[str] = "pooling"
    map_defaults: ClassVar[Options] = {}
    """Options of the map that this pooling's paper fixes, unless the user sets them."""
    map_paper: ClassVar[Options] = {}
    """Options of the map under ``preset=paper``."""
    spreads_nan: ClassVar[bool] = False
    takes_volumes: ClassVar[bool] = True
    shortcuts: ClassVar[bool] = True
    """Whether ``pool`` may stand for calling it: not once a subclass changes what that gives."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        own = vars(cls)
        if not cls.builtin and ("pool" in own or "forward" in own or "loss" in own):
            cls.shortcuts, cls.spreads_nan = "pool" in own, own.get("spreads_nan", False)
        if "forward" in own:
            cls.forward = _or_loss(own["forward"])  # type: ignore[method-assign]

    def __call__(self, local: LocalMap | Tensor, *more: Any, **keywords: Any) -> Any:
        if isinstance(local, Tensor):
            if local.dim() == 3 and len(local) > 1:
                warnings.warn(
                    f"A map of shape {tuple(local.shape)} is pooled as one image's channels. For a "
                    "score per image, give it as (N, 1, H, W).",
                    stacklevel=2,
                )
            local = LocalMap(local[(None,) * max(4 - local.dim(), 0)])
        if local.pair is None or local.pair.backend == fusion.state.backend:
            return super().__call__(local, *more, **keywords)
        with fusion.using(local.pair.backend):
            return super().__call__(local, *more, **keywords)

    def forward(self, local: LocalMap) -> Tensor:
        if type(self).pool is Pooling.pool:
            raise NotImplementedError(f"{type(self).__name__} must write forward(self, local).")
        if local.pair is None:
            raise ValueError(
                f"{self.name} computes its map anew, as at several scales. Pool a map's result, "
                "not a tensor."
            )
        return self.pool(local.source, local.pair, local.for_loss)

    def loss(self, local: LocalMap) -> Tensor:
        """At least 0, and 0 for a perfect map."""
        return local.shortfall(self.forward(local))

    def loss_of(self, local: LocalMap) -> Tensor:
        """``loss``, with the module's hooks."""
        return (
            self(replace(local, for_loss=True)) if private.is_observed(self) else self.loss(local)
        )

    def pool(self, source: Map, pair: Pair, loss: bool) -> Tensor:
        """The score or the loss, for poolings that have a better way than through one map."""
        local = source.on(pair, loss)
        return self.loss_of(local) if loss else self(local)

    def implied(self, source: Map) -> dict[str, Any]:
        """The numbers that options stand for while they are ``None``, over this map."""
        return {}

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


class Outside(Pooling):
    """``module(values)`` gives the scores, from a map of shape (N, C, h, w). It takes no mask.

    The score points the map's way, unless the module has the attribute ``higher_is_better``.
    """

    builtin = False

    def __init__(self, module: Callable) -> None:
        super().__init__()
        self.name, self.module = path_of(module), module

    def forward(self, local: LocalMap) -> Tensor:
        if local.weight is not None:
            raise ValueError(f"{self.name} would ignore the mask. Make it a subclass of Pooling.")
        return self.module(local.values).flatten()

    def loss(self, local: LocalMap) -> Tensor:
        perfect = replace(local, values=local.shortfall(local.values.detach() * 0))
        return (self.forward(local) - self.forward(perfect)).abs()

    def direction(self, source: Map) -> bool:
        return getattr(self.module, "higher_is_better", source.higher_is_better)
