"""Conversion to grey and block averaging, in one pass over the input."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.picture import Pair, Picture
from torchiqa.kernels import dispatch, library
from torchiqa.kernels.kernel import Kernel, Operands
from torchiqa.transforms import color as colors
from torchiqa.transforms import filters, masks


class Settings(NamedTuple):
    factor: int
    mirrored: bool = True
    grey: bool = False
    red: float = 0.0
    green: float = 0.0
    blue: float = 0.0
    offset: float = 0.0
    rounded: bool = False


class Shrink(Kernel):
    name = module = "shrink"
    settings_type = Settings

    def portable(self, operands: Operands, settings: Settings) -> Tensor:
        x = operands.x_levels()
        if settings.grey:
            x = colors.mix(x, ((settings.red, settings.green, settings.blue),)) + settings.offset
        if settings.rounded:
            x = safe.rounded(x)
        return filters.shrink(x, settings.factor, "symmetric" if settings.mirrored else "zeros")

    def shape(self, x: Tensor, settings: Settings) -> Sequence[int]:
        n, c, height, width = x.shape
        f = settings.factor
        return n, 1 if settings.grey else c, (height + f - 1) // f, (width + f - 1) // f

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list[Tensor]
    ) -> Tensor:
        gradient = operands.empty(operands.x.shape)
        code.spread(upstream, settings, operands.affine[0], gradient)
        return gradient

    def obstacle(self, operands: Operands, settings: Settings) -> str | None:
        # The gradient folds the mirrored margin back once, and rows are staged in fixed buffers.
        if settings.factor > min(operands.x.shape[-2], operands.x.shape[-1], 64):
            return "the factor exceeds the image's size, or 64"
        return None

    def only_launches(self, operands: Operands) -> bool:
        return True

    def probe(self) -> Settings:
        return Settings(2, True, True, *colors.GREYS["luma"].weights)


SHRINK = Shrink()
library.register(SHRINK)


def planes(
    picture: Picture, color: str, backend: str, factor: int = 1, padding: str = "symmetric"
) -> Picture:
    """The picture in ``color``, shrunk by ``factor``. It is not copied if nothing changes."""
    if factor == 1 and (color == "channels" or _is_that_grey(picture, color)):
        return picture
    key = ("planes", color, backend, factor, padding if factor > 1 else None)
    return picture.once(key, lambda: _convert(picture, color, backend, factor, padding))


def both(pair: Pair, factor: int = 1, padding: str = "symmetric") -> tuple[Picture, Picture]:
    """The distorted and the reference picture in the pair's colour."""
    return (
        planes(pair.distorted, pair.color, pair.backend, factor, padding),
        planes(pair.reference, pair.color, pair.backend, factor, padding),
    )


def smaller(pair: Pair, factor: int, keep_color: bool = False) -> Pair:
    """The pair and its mask shrunk with mirror padding: its planes, or else the whole images."""
    mask = None if pair.mask is None else masks.shrink(pair.mask, factor)
    if keep_color:
        x, y = (
            planes(p, "channels", pair.backend, factor) for p in (pair.distorted, pair.reference)
        )
        return Pair(x, y, mask, pair.color, pair.backend, pair.unit)
    return Pair(*both(pair, factor), mask, "channels", pair.backend, pair.unit)


def grey(pair: Pair, picture: Picture, factor: int = 1, padding: str = "symmetric") -> Tensor:
    """Levels of one of the pair's pictures in the pair's grey, or in luma if it has none."""
    color = "luma" if pair.color == "channels" else pair.color
    return planes(picture, color, pair.backend, factor, padding).levels()


def _is_that_grey(picture: Picture, color: str) -> bool:
    return picture.data.shape[1] == 1 and color in ("luma", "y709")


def settings_for(picture: Picture, color: str, factor: int, padding: str) -> Settings:
    if color == "channels" or _is_that_grey(picture, color):
        return Settings(factor, padding == "symmetric")
    colors.require_color(picture.data)
    weights, offset, rounded = colors.GREYS[color]
    return Settings(factor, padding == "symmetric", True, *weights, offset, rounded)


def _convert(picture: Picture, color: str, backend: str, factor: int, padding: str) -> Picture:
    operands, settings = Operands.of(picture), settings_for(picture, color, factor, padding)
    if settings.rounded:  # float32 would round some pixels the other way than MATLAB does.
        operands = operands._replace(dtype=torch.float64)
    result = dispatch.run(SHRINK, operands, settings, dispatch.optional(backend))
    return Picture(result.to(picture.dtype), picture.dtype)
