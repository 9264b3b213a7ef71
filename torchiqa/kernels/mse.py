"""The mean squared error of each image, with no full-size intermediate."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchiqa.kernels import library
from torchiqa.kernels.kernel import Kernel, Operands


class Settings(NamedTuple):
    scale: float
    """The size of one level in the result's units."""


class SquaredError(Kernel):
    name = module = "mse"
    settings_type = Settings

    def portable(self, operands: Operands, settings: Settings) -> Tensor:
        error = operands.x_levels() - operands.y_levels()
        return error.square().flatten(1).mean(1) * settings.scale**2

    def shape(self, x: Tensor, settings: Settings) -> Sequence[int]:
        return (x.shape[0],)

    def only_launches(self, operands: Operands) -> bool:
        return True

    def probe(self) -> Settings:
        return Settings(1.0)


MSE = SquaredError()
library.register(MSE)
