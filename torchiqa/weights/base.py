"""The base class of weights, and weights that the user supplies."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchiqa.core import filters
from torchiqa.core.inputs import shapes
from torchiqa.core.inputs.pair import PEAK, Pair
from torchiqa.core.local import LocalMap
from torchiqa.core.part import Part
from torchiqa.maps.base import Map


class Weight(Part):
    """A subclass writes ``on_images``; ``forward`` cuts that to the map's size and border."""

    needs_reference = False

    def on_images(self, pair: Pair, local: LocalMap) -> Tensor:
        """One weight per pixel of the images shrunk by ``local.factor``."""
        raise NotImplementedError

    def min_size(self, source: Map) -> int:
        return source._side_for(4)

    def forward(self, local: LocalMap) -> Tensor:
        if local.pair is None:
            raise ValueError(
                "This weight comes from the images. Pool a map's result, not a tensor."
            )
        return local.source._align(self.on_images(local.pair, local), local.values.shape)


class Given(Weight):
    """Your own weights, such as eye fixations.

    Args:
        weights: A tensor of the images' or the map's size. Or a function of (distorted, reference)
            on [0, 1], which returns one of the images' size.
    """

    def __init__(self, weights: Tensor | Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        if isinstance(weights, Tensor) and not bool((weights.detach().float() >= 0).all()):
            raise ValueError("The weights hold negative or NaN values. Use weights of 0 or more.")
        self._held = (weights,)  # In a tuple, a module stays out of state_dict and of casts.

    @property
    def given(self) -> Any:
        return self._held[0]

    def min_size(self, source: Map) -> int:
        return 1

    def forward(self, local: LocalMap) -> Tensor:
        (weights,) = self._held
        if isinstance(weights, Tensor) and weights.shape[-2:] == local.values.shape[-2:]:
            return shapes.as_mask(weights, local.values, local.values.dtype, "weight map")
        return super().forward(local)

    def on_images(self, pair: Pair, local: LocalMap) -> Tensor:
        (weights,), crop = self._held, local.source.crop_border
        if not isinstance(weights, Tensor):
            weights = weights(pair.distorted.levels() / PEAK, pair.reference.levels() / PEAK)
        elif crop and weights.shape[-2:] != pair.distorted.data.shape[-2:]:
            weights = weights[..., crop:-crop, crop:-crop]
        weights = shapes.as_mask(weights, pair.distorted.data, local.values.dtype, "weight map")
        return filters.shrink(weights, local.factor, "symmetric")
