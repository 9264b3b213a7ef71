"""Normalised luminance and its signed moments, the core of BRISQUE, NIQE and their kin.

The fused code serves scoring. Gradients come from the portable path.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.kernels import dispatch
from torchiqa.kernels.kernel import Kernel, Operands
from torchiqa.transforms import filters

FLAT = 1e-9
"""A response below this, in levels, is 0 in exact arithmetic. Left alone, its sign would be
rounding noise, and fits that count signs would depend on the machine."""
PAIR_OFFSETS = ((0, 1), (1, 0), (1, 1), (1, -1))
_WIDEST_BLOCK = 30_000


def denoised(response: Tensor) -> Tensor:
    """``response`` with rounding noise set to 0. The gradient passes straight through."""
    return response - response.detach() * (response.abs() < FLAT)


class Window(NamedTuple):
    size: int
    padding: str

    def taps(self) -> filters.Taps:
        return filters.gaussian(self.size, self.size / 6)


def local_deviation(x: Tensor, window: Window) -> tuple[Tensor, Tensor]:
    """The local mean and standard deviation."""
    mean, square = (filters.blur(t, window.taps(), window.padding) for t in (x, x * x))
    return mean, safe.sqrt((square - mean.square()).abs())


class Normalised(Kernel):
    name, module = "normalised", "scene"
    devices = ("cpu",)
    has_gradient = False

    def portable(self, operands: Operands, settings: Window) -> Tensor:
        mean, deviation = local_deviation(operands.x, settings)
        return denoised(operands.x - mean) / (deviation + 1)

    def shape(self, x: Tensor, settings: Window) -> Sequence[int]:
        return x.shape

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, kept: list[Tensor]
    ) -> None:
        padding = filters.PADDINGS.index(settings.padding)
        code.normalise(operands.x, settings.taps(), padding, FLAT, out)

    def probe(self) -> Window:
        return Window(7, "replicate")


class Blocks(NamedTuple):
    height: int
    width: int
    pairs: bool


class SignedMoments(Kernel):
    name, module = "signed_moments", "scene"
    devices = ("cpu",)
    has_gradient = False

    def portable(self, operands: Operands, settings: Blocks) -> Tensor:
        z = blocks(operands.x, settings.height, settings.width)
        products = (z * z.roll(offset, (-2, -1)) for offset in PAIR_OFFSETS * settings.pairs)
        return torch.stack([_moments(v.flatten(-2)) for v in (z, *products)], -2)

    def shape(self, x: Tensor, settings: Blocks) -> Sequence[int]:
        count = (x.shape[2] // settings.height) * (x.shape[3] // settings.width)
        return *x.shape[:2], count, 1 + len(PAIR_OFFSETS) * settings.pairs, 5

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, kept: list[Tensor]
    ) -> None:
        code.signed_moments(operands.x, settings.height, settings.width, out)

    def obstacle(self, operands: Operands, settings: Blocks) -> str | None:
        return "a block is too wide" if settings.width > _WIDEST_BLOCK else None

    def probe(self) -> Blocks:
        return Blocks(9, 19, True)


def _moments(v: Tensor) -> Tensor:
    parts = (v.abs(), v.clamp(max=0).square(), v.clamp(min=0).square(), v < 0, v > 0)
    return torch.stack([part.to(v.dtype).mean(-1) for part in parts], -1)


NORMALISED, SIGNED_MOMENTS = Normalised(), SignedMoments()


def blocks(x: Tensor, height: int, width: int) -> Tensor:
    """The whole blocks of (N, C, H, W), row by row: (N, C, blocks, height, width)."""
    down, across = x.shape[2] // height, x.shape[3] // width
    x = x[..., : down * height, : across * width]
    return (
        x.unflatten(3, (across, width)).unflatten(2, (down, height)).transpose(3, 4).flatten(2, 3)
    )


def normalised(x: Tensor, window: Window, backend: str) -> Tensor:
    """``(x - μ) / (σ + 1)`` in a Gaussian window whose side is 6 σ, for levels in float64."""
    return dispatch.run(NORMALISED, Operands.plain(x), window, dispatch.optional(backend))


def signed_moments(x: Tensor, settings: Blocks, backend: str) -> Tensor:
    """Five means for each block, and with ``pairs`` for its products with its four neighbours.

    The shape is (N, C, blocks, 1 or 5, 5). The means are of |v|, of v² where v < 0 and where v > 0,
    and of those two conditions. Neighbours wrap round inside the block.
    """
    return dispatch.run(SIGNED_MOMENTS, Operands.plain(x), settings, dispatch.optional(backend))
