"""Conversion to grey and block averaging, in one pass over the input."""

from typing import Any, ClassVar

from torch import Tensor

from torchiqa.core.inputs import color
from torchiqa.core.inputs.color import shrunk
from torchiqa.kernels.runtime.dispatch import implements
from torchiqa.kernels.runtime.kernel import Kernel, Operands, Shapes, settings_of

GREYS = {"channels": color.Grey((1.0, 0.0, 0.0)), **color.GREYS}


Settings = settings_of(shrunk)


def shrunk_shape(x: Tensor, settings: Any) -> tuple[int, ...]:
    (n, channels, height, width), f = x.shape, settings.factor
    channels = channels if settings.color == "channels" else 1
    return n, channels, (height + f - 1) // f, (width + f - 1) // f


@implements(shrunk)
class Shrink(Kernel):
    probe: ClassVar = {"color": "luma", "factor": 2, "padding": "symmetric"}
    scales = operator = merges = True

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [shrunk_shape(x, settings)]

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
