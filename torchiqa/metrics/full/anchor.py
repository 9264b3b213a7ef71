"""The error of the pixels that a recipe adds to a metric of structure. It has no spec."""

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.cache import cached, numbers
from torchiqa.core.fusion import on_pixels, on_sums
from torchiqa.core.inputs.pair import PEAK, Pair
from torchiqa.core.inputs.policy import COLORS
from torchiqa.core.local import LocalMap
from torchiqa.core.metric import Metric

KNEE = 0.05
"""As a share of the range. Casts and dots that are well below it add next to nothing."""
DOTS_GAIN = 2.0


@cached
def _signs(height: int, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Stripes across, stripes down and a chequerboard, each of ±1: (1, 3, H, W)."""
    down, across = (1 - 2 * (torch.arange(n, device=device) % 2) for n in (height, width))
    patterns = torch.broadcast_tensors(down[:, None], across, down[:, None] * across)
    return torch.stack(patterns)[None].to(dtype)


@on_pixels
def _errors(x: Tensor, y: Tensor, signs: Tensor, *weight: Tensor) -> Tensor:
    """The squared error, its part that is not grey, and then the error times each pattern."""
    error = (x - y) / PEAK
    cast = error - error.sum(1, keepdim=True) / error.shape[1]
    parts = [error.square(), cast.square(), *(error * sign for sign in signs.split(1, 1))]
    if weight:
        parts = [part * weight[0] for part in parts]
    return torch.cat([*(part.sum(1, keepdim=True) for part in parts[:2]), *parts[2:]], 1)


@on_sums
def _total(sums: Tensor, given: Tensor) -> Tensor:
    pixels, channels = given.split(1, 1)
    means = sums / pixels
    dots = means[:, 2:].square().sum(1, keepdim=True)
    faults = (means[:, 1:2] + DOTS_GAIN**2 * dots) / channels
    return safe.sqrt(means[:, :1] / channels) + faults / (safe.sqrt(faults + KNEE**2) + KNEE)


class Anchor(Metric):
    r"""RMSE on [0, 1], and a cost for the two faults that a metric of structure lets in.

    $$\mathrm{RMSE} + \sqrt{c + 4 d + 0.05^2} - 0.05$$

    c is the mean square of the error less its grey, and d that of the error's pattern which repeats
    every two pixels. Without them, a new network spends itself on edges and can lose a whole axis
    of colour. Volumes, and images that are neither grey nor RGB, get RMSE alone.
    """

    name = "anchor"
    higher_is_better = False
    default_color = "channels"
    colors = COLORS
    has_kernel = takes_mask = takes_volumes = spreads_nan = True
    _recipe_form = "RMSE, casts and dots"

    def score(self, pair: Pair) -> Tensor:
        x, y = pair.planes()
        if self.volume or x.shape[1] not in (1, 3):
            return safe.sqrt(
                LocalMap(((x - y) / PEAK).square(), False, pair.weight(1, 0, 0)).mean()
            )
        weights = []
        if pair.mask is not None:
            weights = [safe.divide(pair.mask, pair.mask.mean((1, 2, 3), keepdim=True))]
        signs = _signs(x.shape[2], x.shape[3], x.dtype, x.device)
        sums = _errors(x, y.expand_as(x), signs, *weights, summed="later")
        return _total(sums, numbers((x.shape[2:].numel(), x.shape[1]), x))
