"""The peak signal-to-noise ratio."""

from typing import ClassVar

from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.local import LocalMap
from torchiqa.core.metric import About
from torchiqa.core.picture import PEAK, Pair
from torchiqa.core.reader import COLORS
from torchiqa.kernels import dispatch, mse, shrink
from torchiqa.kernels.decibels import decibels
from torchiqa.kernels.kernel import Operands
from torchiqa.metrics.replayed import Replayed
from torchiqa.transforms import masks


class PSNR(Replayed):
    """``10 log10(L² / MSE)`` per image, infinite for identical images.

    The error is averaged over channels before the logarithm. The map is the squared error on
    [0, 1]. PSNR is unbounded, so the loss is ``10 log10(1 + 10⁸ MSE / L²)``: 80 - PSNR for
    ordinary errors, and 0 at identity.

    >>> import torch
    >>> PSNR()(torch.full((1, 3, 8, 8), 0.1), torch.zeros(1, 3, 8, 8))
    tensor([20.])
    """

    name = "psnr"
    default_color = "channels"
    colors = COLORS
    has_kernel = takes_volumes = takes_mask = spreads_nan = True
    presets: ClassVar = {"paper": {"color": "luma8"}}
    about = About("", "dB, up to ∞", "yes", "authors' values")

    @property
    def map_direction(self) -> bool:
        return False

    def local(self, pair: Pair) -> LocalMap:
        x, y = shrink.both(pair)
        weight = None if pair.mask is None else masks.map_weight(pair.mask, 1, 0, 0)
        return LocalMap(((x.levels() - y.levels()) / PEAK).square(), False, weight)

    def score(self, pair: Pair) -> Tensor:
        return self._decibels(pair, False)

    def loss(self, pair: Pair) -> Tensor:
        return self._decibels(pair, True)

    def _decibels(self, pair: Pair, loss: bool) -> Tensor:
        if pair.mask is not None:
            error = self.local(pair).mean()
        else:
            operands, settings = Operands.of(*shrink.both(pair)), mse.Settings(1 / PEAK, loss)
            if dispatch.serves(mse.PSNR, operands.x):
                return dispatch.run(mse.PSNR, operands, settings, pair.backend)
            error = dispatch.run(mse.MSE, operands, settings, pair.backend)
        return safe.decibel_loss(error) if loss else decibels(error, pair.backend)
