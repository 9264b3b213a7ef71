"""Mean squared errors as PSNR. As a kernel, this last step of the score can be replayed."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchiqa.core import safe
from torchiqa.kernels import dispatch
from torchiqa.kernels.kernel import Kernel, Operands


class Decibels(Kernel):
    name = module = "decibels"
    devices = ("cpu",)
    has_gradient = False

    def portable(self, operands: Operands, settings: None) -> Tensor:
        return safe.decibels(1.0, operands.x.flatten())

    def shape(self, x: Tensor, settings: None) -> Sequence[int]:
        return (x.numel(),)

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, kept: list[Tensor]
    ) -> None:
        code.forward(operands.x.contiguous(), out)

    def only_launches(self, operands: Operands) -> bool:
        return operands.x.is_contiguous()

    def probe(self) -> None:
        return None


DECIBELS = Decibels()


def decibels(errors: Tensor, backend: str) -> Tensor:
    """``-10 log10(errors)``, infinite where there is no error."""
    operands = Operands.plain(errors.view(-1, 1, 1, 1))
    return dispatch.run(DECIBELS, operands, None, dispatch.optional(backend))
