"""Normalised luminance and its signed moments, for scoring. Gradients come from the formulas."""

from typing import Any, ClassVar

from torch import Tensor

from torchiqa.core import filters
from torchiqa.kernels.runtime.dispatch import implements
from torchiqa.kernels.runtime.kernel import Kernel, Operands, Shapes
from torchiqa.transforms import scene
from torchiqa.transforms.scene import normalised, signed_moments

_WIDEST_BLOCK = 30_000


@implements(normalised)
class Normalised(Kernel):
    probe: ClassVar = {"window": scene.Window(7, "replicate")}
    devices, has_gradient = ("cpu",), False

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [x.shape]

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, *kept: Tensor
    ) -> None:
        padding = filters.PADDINGS.index(settings.window.padding)
        code.normalise(operands.x, settings.window.taps(), padding, scene.FLAT, out)


@implements(signed_moments)
class SignedMoments(Kernel):
    probe: ClassVar = {"height": 9, "width": 19, "pairs": True}
    devices, has_gradient = ("cpu",), False

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        count = (x.shape[2] // settings.height) * (x.shape[3] // settings.width)
        return [(*x.shape[:2], count, 1 + len(scene.PAIR_OFFSETS) * settings.pairs, 5)]

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, *kept: Tensor
    ) -> None:
        code.signed_moments(operands.x, settings.height, settings.width, out)

    def obstacle(self, x: Tensor, settings: Any) -> str | None:
        return "a block is too wide" if settings.width > _WIDEST_BLOCK else None
