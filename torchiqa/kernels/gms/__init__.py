"""Gradient magnitude similarity as a map, and from the images as given to one number each."""

from typing import Any, ClassVar

from torch import Tensor

from torchiqa.kernels import shrink
from torchiqa.kernels.runtime import loading
from torchiqa.kernels.runtime.dispatch import implements
from torchiqa.kernels.runtime.kernel import Kernel, Operands, Shapes, settings_of
from torchiqa.maps.gms import gms_map, gms_pooled

Comparing = settings_of(gms_map)


def map_shape(x: Tensor, settings: Any) -> tuple[int, ...]:
    lost = 2 * (settings.padding == "valid")
    return (*x.shape[:2], x.shape[2] - lost, x.shape[3] - lost)


def split(x: Tensor, pooling: Any) -> tuple[Any, Any, int, int]:
    """The settings of the map and of shrinking, the map's count of values, and the divisor."""
    shrinking = shrink.Settings(pooling.color, pooling.factor, pooling.edge)
    _, channels, height, width = shrink.shrunk_shape(x, shrinking)
    lost = 2 if pooling.padding == "valid" else 0
    count = channels * (height - lost) * (width - lost)
    divisor = max(count - (pooling.sample and not pooling.loss), 1)
    return Comparing(pooling.side, pooling.constant, pooling.padding), shrinking, count, divisor


class _Gradients(Kernel):
    def obstacle(self, x: Tensor, settings: Any) -> str | None:
        return "it has no reflected border" if settings.padding == "reflect" else None


@implements(gms_map)
class GMSMap(_Gradients):
    probe: ClassVar = {"side": 1 / 3, "constant": 170.0}
    images = 2
    scales = operator = required = merges = True

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [map_shape(x, settings)]


@implements(gms_pooled)
class GMSPooled(_Gradients):
    """It keeps the slope by one position's shortfall, ``a + b (shortfall - centre)``, as
    (centre, a, b). The CPU keeps the shrunk images too."""

    probe: ClassVar = {
        "side": 1 / 3,
        "constant": 170.0,
        "padding": "zeros",
        "color": "luma",
        "factor": 2,
        "edge": "zeros",
        "deviation": True,
        "sample": False,
        "loss": False,
    }
    images = 2
    scales = operator = True

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        if not keep:
            return [x.shape[:1]]
        shrunk = [shrink.shrunk_shape(x, settings)] * 2
        staged = loading.family(x.device) == "cpu" and (settings.color, settings.factor) != (
            "channels",
            1,
        )
        return [x.shape[:1], (x.shape[0], 3), *(shrunk if staged else ())]

    def obstacle(self, x: Tensor, settings: Any) -> str | None:
        if settings.factor > min(x.shape[2], x.shape[3], 2):
            return "the factor is too large"
        return super().obstacle(x, settings)

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, *kept: Tensor
    ) -> None:
        code.pool(operands, settings, out, *kept)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, *kept: Tensor
    ) -> Tensor:
        gradient = operands.empty(operands.x.shape)
        code.unpool(operands, settings, upstream, gradient, *kept)
        return gradient
