"""Multi-scale structural similarity."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchiqa import maps
from torchiqa.core import checks, safe
from torchiqa.core.local import LocalMap
from torchiqa.core.metric import About, Metric
from torchiqa.core.picture import Pair, Picture
from torchiqa.core.reader import COLORS
from torchiqa.kernels import dispatch, shrink, ssim
from torchiqa.kernels.kernel import Operands
from torchiqa.transforms import filters
from torchiqa.transforms import scales as weights


class MSSSIM(Metric):
    """MS-SSIM (Wang, Simoncelli and Bovik 2003): ``Π t_j ** γ_j``, averaged over channels.

    t_j is the mean contrast-structure term at scale j, and the mean SSIM at the last. A negative
    term makes the score 0. The loss is ``1 - MS-SSIM`` while every term exceeds 0.1; below that,
    terms bend toward 0 without reaching it, so that the gradient never dies.

    ``scales`` below 5 suit small patches. ``db`` gives ``-10 log10(1 - MS-SSIM)``. ``odd`` says how
    an odd side is halved: the authors mirror the last row, and pytorch-msssim puts zeros first.
    The map is SSIM at the first scale.

    >>> image = torch.rand(2, 3, 48, 48)
    >>> MSSSIM(scales=3)(image, image)
    tensor([1., 1.])
    """

    name = "ms_ssim"
    default_color = "channels"
    colors = COLORS
    has_kernel = takes_volumes = takes_mask = spreads_nan = True
    presets: ClassVar = {"paper": {"color": "luma8"}, "pytorch-msssim": {"odd": "zeros"}}
    about = About("Wang et al. 2003", "0 to 1", "yes", "authors' values")

    def __init__(
        self,
        *,
        scales: int = 5,
        window: int = 11,
        sigma: float = 1.5,
        k1: float = 0.01,
        k2: float = 0.03,
        padding: str = "valid",
        odd: str = "mirror",
        db: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.scales = checks.require_integer("scales", scales, 1, len(weights.EXPONENTS))
        self.odd = checks.require_choice("odd", odd, ("mirror", "zeros"))
        self.db = checks.require_flag("db", db)
        self.single = single = maps.SSIM(window=window, sigma=sigma, k1=k1, k2=k2, padding=padding)
        self.window, self.sigma, self.padding = single.window, single.sigma, single.padding
        self.k1, self.k2 = single.k1, single.k2

    def least_side(self) -> int:
        step, coarsest = 2 ** (self.scales - 1), self.single.least_side()
        return coarsest * step if self.odd == "mirror" else (coarsest - 1) * step + 1

    def size_hint(self) -> str:
        return "Use fewer scales (scales=3 fits 44 pixels), or padding=symmetric."

    def local(self, pair: Pair) -> LocalMap:
        return self.single.local(pair)

    def score(self, pair: Pair) -> Tensor:
        score = self._pooled(pair, False)
        return safe.decibels(1.0, 1 - score) if self.db else score

    def loss(self, pair: Pair) -> Tensor:
        return self._pooled(pair, True)

    def _pooled(self, pair: Pair, loss: bool) -> Tensor:
        x, y = shrink.both(pair)
        even = all(side % 2 ** (self.scales - 1) == 0 for side in x.data.shape[2:])
        if pair.mask is None and (self.odd == "mirror" or even):
            operands = Operands.of(x, y)
            settings = ssim.Settings(*self.single.settings()[:-2], self.scales, loss)
            if dispatch.serves(ssim.MS_SSIM, x.data):
                return dispatch.run(ssim.MS_SSIM, operands, settings, pair.backend)
            lost = dispatch.run(ssim.SSIM_SCALES, operands, settings, pair.backend)
            return weights.pooled(1 - lost, loss)
        terms = []
        for scale in range(self.scales):
            if scale:
                pair = shrink.smaller(self._made_even(pair), 2)
            last = scale == self.scales - 1
            values = (
                self.single.values(pair, 1) if last else self.single.detail_values(pair, 1, False)
            )
            weight = self.single.weight(pair, 1)
            terms.append((values if weight is None else values * weight).flatten(2).mean(2))
        return weights.pooled(torch.stack(terms), loss)

    def _made_even(self, pair: Pair) -> Pair:
        if self.odd == "mirror":
            return pair

        def padded(x: Tensor, padding: str) -> Tensor:
            for dim in range(2 - x.dim(), 0):
                x = filters.pad_axis(x, dim, (x.shape[dim] % 2, 0), padding)
            return x

        x, y = (Picture(padded(p.levels(), "zeros"), p.dtype) for p in shrink.both(pair))
        mask = None if pair.mask is None else padded(pair.mask, "symmetric")
        return Pair(x, y, mask, "channels", pair.backend)
