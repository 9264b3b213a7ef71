"""A map of local quality, with what a pooling needs to know about it."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.filters import Sizes
from torchiqa.core.inputs.pair import Pair
from torchiqa.core.part import Stored


@dataclass(frozen=True)
class LocalMap(Stored):
    """Local values of shape (N, C, h, w). Statistics run over all but the first dimension.

    Value (i, j) sits at pixel (i + border, j + border) of the images shrunk by ``factor``.
    A similarity (``higher_is_better``) is 1 where the images agree, and an error is 0.

    Args:
        values: The map.
        higher_is_better: Whether it is a similarity.
        weight: How much each position counts, as a mask makes it.
        factor: How much the images were shrunk.
        border: How many positions the map's window lost on each side.
        pair: The images, for poolings that take weights from them.
        source: The ``Map`` that made it.
        for_loss: Asks the pooling that is called on it for its loss.
    """

    values: Tensor
    higher_is_better: bool = True
    weight: Tensor | None = None
    factor: int = 1
    border: Sizes = 0
    pair: Pair | None = None
    source: Any = None
    for_loss: bool = False

    @property
    def backend(self) -> str:
        return self.pair.backend if self.pair else "auto"

    def shortfall(self, values: Tensor | None = None) -> Tensor:
        """How far each value is from perfect.

        Args:
            values: By default, the map's own.
        """
        values = self.values if values is None else values
        return 1 - values if self.higher_is_better else values

    def weighted(self, weight: Tensor) -> "LocalMap":
        """The same values, with ``weight`` on top of the mask.

        An image whose weights are all 0, as on a flat picture, keeps the weights it had.

        Args:
            weight: It broadcasts to the map.
        """
        before = 1.0 if self.weight is None else self.weight
        weight = weight if self.weight is None else weight * self.weight
        total = weight.detach().sum(self._dims, keepdim=True)
        empty = total.abs() < torch.finfo(total.dtype).tiny ** 0.25
        return replace(self, weight=torch.where(empty, before, weight))

    def mean(self, values: Tensor | None = None, keepdim: bool = False) -> Tensor:
        """The weighted mean of the map, or of ``values`` laid out like it.

        Args:
            values: By default, the map's own.
            keepdim: Give (N, 1, 1, 1), and not (N,).
        """
        values = self.values if values is None else values
        if self.weight is None:
            return values.mean(self._dims, keepdim=keepdim)
        total = self.weight.mean(self._dims, keepdim=keepdim)
        return (values * self.weight).mean(self._dims, keepdim=keepdim) / total

    def norm(self, values: Tensor, order: float | Tensor) -> Tensor:
        """``mean(|values| ** order) ** (1 / order)``.

        Args:
            values: Laid out like the map.
            order: The power.
        """
        if not isinstance(order, Tensor) and order == 1:
            return self.mean(values.abs())
        if not isinstance(order, Tensor) and order == 2:
            return safe.sqrt(self.mean(values.square()))
        # Scaled, so that a high order neither overflows nor underflows.
        size = values.abs()
        scale = size.detach().amax(self._dims, keepdim=True).clamp(min=1e-18)
        return safe.power(self.mean(safe.power(size / scale, order)), 1 / order) * scale.flatten()

    def flat_weight(self) -> Tensor | None:
        """The weights laid out like ``values.flatten(1)``."""
        return None if self.weight is None else self.weight.expand_as(self.values).flatten(1)

    def count(self) -> Tensor | int:
        """How many equally weighted values the map is worth (Kish's effective size)."""
        size = self.values.shape[1:].numel()
        if self.weight is None:
            return size
        return size * self.weight.mean(self._dims).square() / self.weight.square().mean(self._dims)

    def sample_factor(self) -> Tensor | float:
        """What turns a standard deviation with divisor n into one with n - 1."""
        n = self.count()
        return (n / ((n - 1).clamp(min=1) if isinstance(n, Tensor) else max(n - 1, 1))) ** 0.5

    @property
    def _dims(self) -> tuple[int, ...]:
        return tuple(range(1, self.values.dim()))
