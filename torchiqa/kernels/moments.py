"""A map's mean, standard deviation and mean absolute deviation, with no intermediate."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchiqa.core.local import LocalMap
from torchiqa.kernels import dispatch
from torchiqa.kernels.kernel import Kernel, Operands


def _portable(local: LocalMap) -> Tensor:
    mean = local.mean(keepdim=True)
    spread = local.values - mean
    return torch.stack([mean.flatten(), local.norm(spread, 2), local.norm(spread, 1)])


class Moments(Kernel):
    name = module = "moments"
    devices = ("cpu",)

    def portable(self, operands: Operands, settings: None) -> Tensor:
        return _portable(LocalMap(operands.x))

    def shape(self, x: Tensor, settings: None) -> Sequence[int]:
        return 3, x.shape[0]

    def kept_shapes(self, x: Tensor, settings: None) -> list[Sequence[int]]:
        return [(3, x.shape[0])]

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, kept: list[Tensor]
    ) -> None:
        code.forward(operands.x.contiguous(), out, kept[0] if kept else None)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list[Tensor]
    ) -> Tensor:
        gradient = operands.empty(operands.x.shape)
        code.backward(operands.x.contiguous(), kept[0], upstream.contiguous(), gradient)
        return gradient

    def probe(self) -> None:
        return None


MOMENTS = Moments()


def moments(local: LocalMap) -> Tensor:
    """Rows of means, standard deviations (divisor n) and mean absolute deviations: (3, N)."""
    if local.weight is not None:
        return _portable(local)
    operands = Operands.plain(local.values)
    return dispatch.run(MOMENTS, operands, None, dispatch.optional(local.backend))
