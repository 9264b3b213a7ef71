"""Checked inputs, and the work that has been done on them."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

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
        self._done: dict[Hashable, Any] = {}

    def once(self, key: Hashable, work: Callable[[], _T]) -> _T:
        """The result of ``work``, computed at most once for this picture under ``key``."""
        if key not in self._done:
            self._done[key] = work()
        return self._done[key]

    def levels(self) -> Tensor:
        """The images as floats on 0..255."""
        levels = self.data.to(self.dtype)
        if self.gain != 1:
            levels = levels * self.gain
        return levels + self.offset if self.offset else levels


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

    def each(self, key: Hashable, work: Callable[[Picture], _T]) -> tuple[_T, _T]:
        """``work`` on the distorted and on the reference picture, at most once for each."""
        key = (key, self.color, self.backend)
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
