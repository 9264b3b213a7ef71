"""The mean squared error of each image, with no full-size intermediate."""

from typing import Any, NamedTuple

from torch import Tensor

from torchiqa.kernels.runtime import loading
from torchiqa.kernels.runtime.dispatch import attach
from torchiqa.kernels.runtime.kernel import Kernel, Operands, Shapes


class Settings(NamedTuple):
    scale: float
    loss: bool = False


class SquaredError(Kernel):
    """For a loss, the CPU writes the gradient in the forward pass."""

    formula, Settings, probe = "maps.se.mean_square", Settings, Settings(1.0)
    images = 2
    scales = operator = required = True

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        early = keep and settings.loss and loading.family(x.device) == "cpu"
        return [x.shape[:1], x.shape] if early else [x.shape[:1]]

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, *kept: Tensor
    ) -> Tensor:
        return (
            code.rescale(kept[0], upstream)
            if kept
            else super().backward(code, operands, settings, upstream)
        )


class PeakRatio(Kernel):
    """On a GPU, torch's operators would take longer over the logarithm than the sum does."""

    formula, Settings, probe = "metrics.full.psnr.peak_ratio", Settings, Settings(1.0)
    images, devices = 2, ("cuda",)
    scales = operator = True

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [x.shape[:1]] * (1 + keep)

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, *kept: Tensor
    ) -> None:
        code.forward(operands, settings, out, *kept, decibels=True)


MSE, PSNR = attach(SquaredError()), attach(PeakRatio())
