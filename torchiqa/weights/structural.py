"""The structural weight of Gu, Zhai, Yang, Zhang and Liu (2013)."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchiqa.core.inputs.pair import Pair
from torchiqa.core.local import LocalMap
from torchiqa.maps.base import Map
from torchiqa.maps.gms import GSIM, SCHARR, gms_map
from torchiqa.maps.ssim import ssim_map
from torchiqa.weights.base import Weight

TILE, PATCH, FIRST = 4, 10, 7
# Each neighbour's corner and share. The anchor's corner is (1, 1), off centre as in the program.
_NEIGHBOURS = [
    (i, j, 0.2 if 4 in (i, j) else 0.05) for i in (0, 4, 8) for j in (0, 4, 8) if (i, j) != (4, 4)
]


def _mean_ssim(a: Tensor, b: Tensor) -> Tensor:
    return F.avg_pool2d(ssim_map(a, b, window=7), TILE)


def _mean_gsim(a: Tensor, b: Tensor) -> Tensor:
    first, second = (t[:, 0].unfold(1, PATCH, TILE).unfold(2, PATCH, TILE) for t in (a, b))
    values = gms_map(first.flatten(1, 2), second.flatten(1, 2), side=SCHARR, constant=170.0)
    return values.mean((2, 3)).view(-1, 1, *first.shape[1:3])


class StructuralWeight(Weight):
    """How unlike its neighbours each 4×4 tile of the reference is; 0 near the border.

    Likeness is GSIM under the ``gsim`` map, and SSIM under any other.
    """

    needs_reference = True

    def min_size(self, source: Map) -> int:
        return source._side_for(FIRST + PATCH + 1)

    def on_images(self, pair: Pair, local: LocalMap) -> Tensor:
        by_gradient = isinstance(local.source, GSIM)
        key = ("sw", local.factor, by_gradient, pair.color)
        return pair.reference.once(key, lambda: self._weights(pair, local.factor, by_gradient))

    def _weights(self, pair: Pair, factor: int, by_gradient: bool) -> Tensor:
        x = pair.grey(pair.reference, factor)
        likeness = _mean_gsim if by_gradient else _mean_ssim
        height, width = x.shape[-2:]
        tall, wide = ((n - FIRST - PATCH - 1) // TILE * TILE + PATCH for n in (height, width))
        anchor = x[..., 1 : 1 + tall, 1 : 1 + wide]
        unlike = torch.stack([
            share * (1 - likeness(anchor, x[..., i : i + tall, j : j + wide]))
            for i, j, share in _NEIGHBOURS
        ]).sum(0)  # fmt: skip
        tiles = unlike.repeat_interleave(TILE, -2).repeat_interleave(TILE, -1)
        return F.pad(
            tiles, (FIRST, width - FIRST - tiles.shape[-1], FIRST, height - FIRST - tiles.shape[-2])
        )
