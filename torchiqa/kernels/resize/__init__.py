"""Resizing, in one pass for each axis."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchiqa.core.cache import cached
from torchiqa.kernels.runtime.dispatch import implements
from torchiqa.kernels.runtime.kernel import Kernel, Operands, Shapes
from torchiqa.transforms import resize
from torchiqa.transforms.resize import Axis, resize_axis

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


@implements(resize_axis)
class Resize(Kernel):
    scales = True
    probe: ClassVar = {"axis": Axis(-2, 27, 12, "bicubic", 12 / 27)}
    merges = True

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        shape = list(x.shape)
        shape[settings.axis.dim] = settings.axis.size
        return [shape]

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, *kept: Tensor
    ) -> None:
        taps = resize.axis_taps(settings.axis, out.dtype, out.device)
        code.weigh(operands.x, operands.affine[:2], *taps, settings.axis.dim, out)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, *kept: Tensor
    ) -> Tensor:
        gradient = operands.empty(operands.x.shape)
        taps = _transposed_taps(settings.axis, gradient.dtype, gradient.device)
        code.weigh(upstream, (operands.affine[0], 0.0), *taps, settings.axis.dim, gradient)
        return gradient

    def obstacle(self, x: Tensor, settings: Any) -> str | None:
        return (
            "the image is too wide"
            if max(settings.axis.length, settings.axis.size) > _WIDEST
            else None
        )
