"""The weights of a sum of losses, which may change between steps."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor


class Weights(list):
    """A list of numbers or tensors, with each as a tensor in ``tensors``.

    A compiled graph reads those, so a new number needs no new graph.
    """

    def __init__(self, values: Iterable) -> None:
        super().__init__(values)
        self.first = list(self)
        self.tensors: list[Tensor] = []
        self._mirror()

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(index, value)
        self._mirror()

    def __reduce__(self) -> tuple:
        return list, (list(self),)

    def _mirror(self) -> None:
        with torch.inference_mode(False):
            self.tensors[:] = [
                w if isinstance(w, Tensor) else torch.tensor(w, dtype=torch.float64, device="cpu")
                for w in self
            ]

    def has_changed(self) -> bool:
        """Whether a number is not what it first was. A tensor is for its owner to save."""
        both = zip(self, self.first, strict=False)
        return any(not isinstance(now, Tensor) and now != first for now, first in both)

    def as_tensor(self) -> Tensor:
        """With NaN for a weight that is a tensor."""
        numbers = [torch.nan if isinstance(weight, Tensor) else weight for weight in self]
        return torch.tensor(numbers, dtype=torch.float64, device="cpu")

    def restore(self, saved: Tensor) -> None:
        if saved.shape != (len(self),):
            raise ValueError(f"The checkpoint has {saved.numel()} weights for {len(self)} terms.")
        both = zip(self, saved.tolist(), strict=True)
        self[:] = [own if number != number else number for own, number in both]
