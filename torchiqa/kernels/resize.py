"""``transforms.resize`` with one pass for each axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchiqa.core.cache import cached
from torchiqa.core.picture import Picture
from torchiqa.kernels import dispatch
from torchiqa.kernels.kernel import Kernel, Operands
from torchiqa.transforms import resize
from torchiqa.transforms.resize import Axis

_WIDEST = 100_000


@cached
def _transposed_taps(axis: Axis, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """For each input sample, the outputs that read it and their weights, padded with zeros."""
    index, weights = resize.axis_taps(axis, dtype, device)
    sources, order = index.flatten().sort(stable=True)
    rank = torch.arange(len(sources), device=device) - torch.searchsorted(sources, sources)
    # The table's height is counted on the host, which then need not wait for the device.
    on_host = resize.axis_taps(axis, dtype, torch.device("cpu"))[0]
    size = (int(np.bincount(on_host.flatten().numpy()).max()), axis.length)
    return (
        index.new_zeros(size).index_put_((rank, sources), order % axis.size),
        weights.new_zeros(size).index_put_((rank, sources), weights.flatten()[order]),
    )


class Resize(Kernel):
    name = module = "resize"

    def portable(self, operands: Operands, settings: Axis) -> Tensor:
        return resize.resize_axis(operands.x_levels(), settings)

    def shape(self, x: Tensor, settings: Axis) -> Sequence[int]:
        shape = list(x.shape)
        shape[settings.dim] = settings.size
        return shape

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, kept: list[Tensor]
    ) -> None:
        taps = resize.axis_taps(settings, out.dtype, out.device)
        code.weigh(operands.x, operands.affine[:2], *taps, settings.dim, out)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list[Tensor]
    ) -> Tensor:
        gradient = operands.empty(operands.x.shape)
        taps = _transposed_taps(settings, gradient.dtype, gradient.device)
        code.weigh(upstream, (operands.affine[0], 0.0), *taps, settings.dim, gradient)
        return gradient

    def obstacle(self, operands: Operands, settings: Axis) -> str | None:
        return "the image is too wide" if max(settings.length, settings.size) > _WIDEST else None

    def probe(self) -> Axis:
        return Axis(-2, 27, 12, "bicubic", 12 / 27)


RESIZE = Resize()


def resized(
    images: Picture | Tensor,
    size: Sequence[int],
    kind: str,
    backend: str,
    scale: float | None = None,
) -> Tensor:
    """The levels at another size."""
    picture = Picture(images, images.dtype) if isinstance(images, Tensor) else images
    for axis in resize.axes(picture.data.shape, size, kind, scale):
        result = dispatch.run(RESIZE, Operands.of(picture), axis, dispatch.optional(backend))
        picture = Picture(result, picture.dtype)
    return picture.levels()


def rescaled(x: Tensor, divisor: int, backend: str) -> Tensor:
    """Bicubic, by exactly ``1 / divisor``, with sizes rounded up."""
    size = (-(-x.shape[-2] // divisor), -(-x.shape[-1] // divisor))
    return x if divisor == 1 else resized(x, size, "bicubic", backend, 1 / divisor)
