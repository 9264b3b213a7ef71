"""The mean squared error of each image, with no full-size intermediate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchiqa.core import safe
from torchiqa.kernels import library, loading
from torchiqa.kernels.kernel import Kernel, Operands


class Settings(NamedTuple):
    scale: float
    """The size of one level in the result's units."""
    loss: bool = False
    """Whether a backward pass is likely. The CPU then writes the gradient in the same pass."""


class SquaredError(Kernel):
    name = module = "mse"
    settings_type = Settings

    def portable(self, operands: Operands, settings: Settings) -> Tensor:
        error = operands.x_levels() - operands.y_levels()
        return error.square().flatten(1).mean(1) * settings.scale**2

    def shape(self, x: Tensor, settings: Settings) -> Sequence[int]:
        return (x.shape[0],)

    def kept_shapes(self, x: Tensor, settings: Settings) -> list[Sequence[int]]:
        return [x.shape] if settings.loss and loading.family(x.device) == "cpu" else []

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, kept: list[Tensor]
    ) -> None:
        code.forward(operands, settings, out, *kept)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list[Tensor]
    ) -> Tensor:
        if not kept:
            return super().backward(code, operands, settings, upstream, kept)
        return code.rescale(kept[0], upstream)

    def only_launches(self, operands: Operands) -> bool:
        return True

    def probe(self) -> Settings:
        return Settings(1.0)


class PeakRatio(SquaredError):
    """PSNR or its loss. On a GPU, torch's operators would take longer over the logarithm."""

    name = "psnr"
    devices = ("cuda",)

    def portable(self, operands: Operands, settings: Settings) -> Tensor:
        error = super().portable(operands, settings)
        return safe.decibel_loss(error) if settings.loss else safe.decibels(1.0, error)

    def kept_shapes(self, x: Tensor, settings: Settings) -> list[Sequence[int]]:
        return [(x.shape[0],)]

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, kept: list[Tensor]
    ) -> None:
        code.forward(operands, settings, out, *kept, decibels=True)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list[Tensor]
    ) -> Tensor:
        gradient = operands.empty(operands.x.shape)
        code.backward(operands, settings, upstream, gradient, *kept)
        return gradient


MSE, PSNR = SquaredError(), PeakRatio()
library.register(MSE)
library.register(PSNR)
