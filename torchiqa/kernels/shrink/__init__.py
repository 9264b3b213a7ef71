"""Conversion to grey and block averaging, in one pass over the input."""

from typing import Any, NamedTuple

from torch import Tensor

from torchiqa import moved
from torchiqa.core import color
from torchiqa.kernels.runtime.dispatch import attach
from torchiqa.kernels.runtime.kernel import Kernel, Operands, Shapes

GREYS = {"channels": color.Grey((1.0, 0.0, 0.0)), **color.GREYS}


class Settings(NamedTuple):
    color: str
    factor: int
    padding: str


class Shrink(Kernel):
    formula, Settings, probe = "core.color.shrunk", Settings, Settings("luma", 2, "symmetric")
    scales = operator = merges = True

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        (n, channels, height, width), f = x.shape, settings.factor
        channels = channels if settings.color == "channels" else 1
        return [(n, channels, (height + f - 1) // f, (width + f - 1) // f)]

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, *kept: Tensor
    ) -> Tensor:
        gradient = operands.empty(operands.x.shape)
        code.spread(upstream, settings, operands.affine[0], gradient)
        return gradient

    def obstacle(self, x: Tensor, settings: Any) -> str | None:
        # The gradient folds the mirrored margin back once, and rows are staged in fixed buffers.
        too_large = settings.factor > min(x.shape[2], x.shape[3], 64)
        return "the factor exceeds the image's size, or 64" if too_large else None


SHRINK = attach(Shrink())
__getattr__ = moved.names(__name__, "both", "grey", "planes", "smaller")
