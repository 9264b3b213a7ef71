"""Gradient magnitude similarity as a map, and from the images as given to one number each."""

from typing import Any, NamedTuple

from torch import Tensor

from torchiqa import moved
from torchiqa.kernels import shrink
from torchiqa.kernels.runtime import loading
from torchiqa.kernels.runtime.dispatch import attach
from torchiqa.kernels.runtime.kernel import Kernel, Operands, Shapes


class Settings(NamedTuple):
    side: float
    constant: float
    padding: str = "zeros"
    masking: float = 0.0


class Pooling(NamedTuple):
    side: float
    constant: float
    padding: str
    color: str
    factor: int
    edge: str
    deviation: bool = False
    sample: bool = False
    loss: bool = False


def split(x: Tensor, pooling: Pooling) -> tuple[Settings, shrink.Settings, int, int]:
    """The settings of the map and of shrinking, the map's count of values, and the divisor."""
    shrinking, lost = shrink.Settings(*pooling[3:6]), 2 * (pooling.padding == "valid")
    _, channels, height, width = shrink.SHRINK.shapes(x, shrinking, False)[0]
    count = channels * (height - lost) * (width - lost)
    divisor = max(count - (pooling.sample and not pooling.loss), 1)
    return Settings(*pooling[:3]), shrinking, count, divisor


class _Gradients(Kernel):
    def obstacle(self, x: Tensor, settings: Any) -> str | None:
        return "it has no reflected border" if settings.padding == "reflect" else None


class GMSMap(_Gradients):
    formula, Settings, probe = "maps.gms.gms_map", Settings, Settings(1 / 3, 170.0)
    images = 2
    scales = operator = required = merges = True

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        lost = 2 * (settings.padding == "valid")
        return [(*x.shape[:2], x.shape[2] - lost, x.shape[3] - lost)]


class GMSPooled(_Gradients):
    """It keeps the slope by one position's shortfall, ``a + b (shortfall - centre)``, as
    (centre, a, b). The CPU keeps the shrunk images too."""

    formula, Settings = "maps.gms.gms_pooled", Pooling
    probe = Pooling(1 / 3, 170.0, "zeros", "luma", 2, "zeros", True)
    images = 2
    scales = operator = True

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        if not keep:
            return [x.shape[:1]]
        shrunk = shrink.SHRINK.shapes(x, settings, False) * 2
        staged = loading.family(x.device) == "cpu" and settings[3:5] != ("channels", 1)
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


GMS_MAP, GMS_POOLED = attach(GMSMap()), attach(GMSPooled())
__getattr__ = moved.names(__name__, "PREWITT", "SCHARR", "magnitude")
