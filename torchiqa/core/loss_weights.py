"""The weights of a sum of losses, which may change between steps."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchiqa.core import checks


def _checked(weight: Any) -> Any:
    return (
        weight if isinstance(weight, Tensor) else checks.require_between("A loss's weight", weight)
    )


class Weights(list):
    """A list of numbers or tensors, with each as a tensor in ``tensors``.

    A compiled graph reads those, so a new number needs no new graph.
    """

    def __init__(self, values: Iterable) -> None:
        super().__init__(map(_checked, values))
        self.is_scheduled = False
        """Whether any has been set since."""
        self.tensors: list[Tensor] = []
        self._mirror()

    def __setitem__(self, index: Any, value: Any) -> None:
        is_many = isinstance(index, slice)
        super().__setitem__(index, list(map(_checked, value)) if is_many else _checked(value))
        self.is_scheduled = True
        self._mirror()

    def __reduce__(self) -> tuple:
        return list, (list(self),)

    def _mirror(self) -> None:
        with torch.inference_mode(False):
            self.tensors[:] = [
                w if isinstance(w, Tensor) else torch.tensor(w, dtype=torch.float64, device="cpu")
                for w in self
            ]

    def saved(self) -> list[Tensor]:
        """What a checkpoint holds of them: nothing, while they are the numbers first given."""
        may_change = self.is_scheduled or any(isinstance(weight, Tensor) for weight in self)
        return [tensor.detach() for tensor in self.tensors] if may_change else []

    def restore(self, index: int, saved: Tensor) -> None:
        if isinstance(self[index], Tensor):
            self[index].detach().copy_(saved)
        else:
            self[index] = saved.item()
