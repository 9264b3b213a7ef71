"""One level of a four-tap wavelet such as db2, with circular borders."""

from typing import Any, NamedTuple

from torch import Tensor

from torchiqa.kernels.runtime.dispatch import attach
from torchiqa.kernels.runtime.kernel import Kernel, Operands, Shapes
from torchiqa.transforms.wavelet import wavelet_taps


class Settings(NamedTuple):
    low: tuple
    high: tuple
    mode: str = "periodization"


class Wavelet(Kernel):
    formula, Settings = "transforms.wavelet.dwt_level", Settings
    probe, probe_shape = Settings(*wavelet_taps("db2")), (1, 2, 26, 38)

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        n, channels, height, width = x.shape
        return [(n, 4 * channels, height // 2, width // 2)]

    def obstacle(self, x: Tensor, settings: Any) -> str | None:
        fits = len(settings.low) == 4 and settings.mode == "periodization"
        return None if fits and x.shape[2] % 2 == x.shape[3] % 2 == 0 else "it is another wavelet"

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, *kept: Tensor
    ) -> None:
        code.split(operands.x, settings.low + settings.high, out)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, *kept: Tensor
    ) -> Tensor:
        gradient = operands.empty(operands.x.shape)
        code.merge(upstream, settings.low + settings.high, gradient)
        return gradient


WAVELET = attach(Wavelet())
