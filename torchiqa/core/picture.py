"""Checked inputs, and the work that has been done on them."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchiqa.core import color as colors
from torchiqa.core import masks

PEAK = 255.0
"""Metrics work on levels from 0 to this, the scale of the papers' constants."""

_T = TypeVar("_T")


class Picture:
    """A batch of images whose levels are ``data * gain + offset``.

    The data keeps the caller's dtype and strides, so that kernels can read it with no copy.
    """

    def __init__(
        self, data: Tensor, dtype: torch.dtype, gain: float = 1.0, offset: float = 0.0
    ) -> None:
        self.data = data
        self.dtype = dtype
        self.gain = gain
        self.offset = offset
        self.reusable = False
        self.mask: Tensor | None = None
        """Where it is 0, the pixels are copies of their neighbours."""
        self._done: dict[Hashable, Any] = {}

    def once(self, key: Hashable, work: Callable[[], _T]) -> _T:
        """The result of ``work``, computed at most once for this picture under ``key``.

        A key that is a tuple and starts with ``None`` is never remembered.
        """
        if isinstance(key, tuple) and key[0] is None:
            return work()
        if key not in self._done:
            self._done[key] = work()
        return self._done[key]

    def levels(self) -> Tensor:
        """The images as floats on 0..255."""
        levels = self.data.to(self.dtype)
        if self.gain != 1:
            levels = levels * self.gain
        return levels + self.offset if self.offset else levels

    def conversion(self, color: str) -> str:
        """``color``, or ``"channels"`` if the picture is that grey already."""
        if color == "channels" or (self.data.shape[1] == 1 and color in ("luma", "y709")):
            return "channels"
        colors.require_color(self.data)
        return color

    def shrunk(self, color: str, factor: int = 1, padding: str = "symmetric") -> "Picture":
        """In ``color``, and smaller by ``factor``. It is not copied if nothing changes."""
        color = self.conversion(color)
        if color == "channels" and factor == 1:
            return self
        key = (color, factor, padding if factor > 1 else None)
        if key not in self._done:
            source = self
            if self.mask is not None and factor > 1:
                source = Picture(masks.smoothed(self.levels(), self.mask), self.dtype)
            if color != "channels" and colors.GREYS[color].rounded:
                # float32 would round some pixels the other way than MATLAB does.
                source = Picture(source.data, torch.float64, source.gain, source.offset)
            levels = colors.shrunk(source, color=color, factor=factor, padding=padding)
            self._done[key] = Picture(levels.to(self.dtype), self.dtype)
            self._done[key].mask = self.mask if factor == 1 else None
        return self._done[key]


class Pair:
    """The checked inputs of one call. A no-reference metric sees its image as both pictures."""

    def __init__(
        self,
        distorted: Picture,
        reference: Picture,
        mask: Tensor | None,
        color: str,
        backend: str,
        unit: float = 1.0,
    ) -> None:
        self.distorted = distorted
        self.reference = reference
        self.mask = mask
        self.color = color
        self.backend = backend
        self.unit = unit
        """The size of one level in the caller's units."""

    def of(self, distorted: Picture, reference: Picture) -> "Pair":
        """Other pictures, under the same options."""
        return Pair(distorted, reference, self.mask, self.color, self.backend, self.unit)

    def pictures(self, factor: int = 1, padding: str = "symmetric") -> tuple[Picture, Picture]:
        """Both pictures in the pair's colour, smaller by ``factor``."""
        x, y = self.distorted, self.reference
        if factor == 1 and self.color == "channels":
            return x, y
        return x.shrunk(self.color, factor, padding), y.shrunk(self.color, factor, padding)

    def planes(self, factor: int = 1, padding: str = "symmetric") -> tuple[Tensor, Tensor]:
        """The same as (N, C, H, W) floats on 0..255. One reference may serve the whole batch."""
        x, y = self.pictures(factor, padding)
        return x.levels(), y.levels()

    def grey(self, picture: Picture, factor: int = 1, padding: str = "symmetric") -> Tensor:
        """Levels of one of the pictures in the pair's grey, or in luma if it has none."""
        color = "luma" if self.color == "channels" else self.color
        return picture.shrunk(color, factor, padding).levels()

    def smaller(self, factor: int, keep_color: bool = False) -> "Pair":
        """The pair and its mask shrunk with mirror padding: its planes, or the whole images."""
        mask = None if self.mask is None else masks.shrink(self.mask, factor)
        taken, left = ("channels", self.color) if keep_color else (self.color, "channels")
        x, y = self.distorted.shrunk(taken, factor), self.reference.shrunk(taken, factor)
        return Pair(x, y, mask, left, self.backend, self.unit)

    def each(self, key: Hashable, work: Callable[[Picture], _T]) -> tuple[_T, _T]:
        """``work`` on the distorted and on the reference picture, at most once for each."""
        key = (*key, self.color) if isinstance(key, tuple) else (key, self.color)
        distorted, reference = self.distorted, self.reference
        return (
            distorted.once(key, lambda: work(distorted)),
            reference.once(key, lambda: work(reference)),
        )


class Reusable:
    """Images on which metrics remember their work. Pass it wherever a tensor goes.

    Wrap a reference that meets many distorted images, or a batch that meets many metrics. The
    images are constants: they take no gradient, and must not be changed afterwards.

    >>> import torchiqa
    >>> reference = torchiqa.Reusable(torch.rand(1, 3, 64, 64))
    >>> torchiqa.create("gmsd")(torch.rand(4, 3, 64, 64), reference).shape
    torch.Size([4])
    """

    def __init__(self, images: Tensor) -> None:
        self.images = images.detach()
        self.pictures: dict[Hashable, Picture] = {}
        self.extents: dict[Hashable, Any] = {}
