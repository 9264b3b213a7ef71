"""Information-weighted SSIM (Wang and Li 2011)."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchiqa.core.local import LocalMap
from torchiqa.core.metric import About, Metric
from torchiqa.core.picture import Pair
from torchiqa.kernels import dispatch, shrink, ssim
from torchiqa.kernels.filter import Correlator
from torchiqa.kernels.kernel import Operands
from torchiqa.transforms import filters, scales
from torchiqa.transforms.pyramids import LaplacianPyramid
from torchiqa.weights import information

_EXPONENTS = tuple(gamma / sum(scales.EXPONENTS) for gamma in scales.EXPONENTS)


class IWSSIM(Metric):
    """MS-SSIM on a Laplacian pyramid, with each band weighted by its information content.

    The loss is ``1 - IW-SSIM``, with terms kept positive as for MS-SSIM.

    >>> image = torch.rand(1, 3, 176, 176)
    >>> IWSSIM()(image, image)
    tensor([1.])
    """

    name = "iw_ssim"
    presets: ClassVar = {"paper": {"color": "luma8"}}
    about = About("Wang and Li 2011", "0 to 1", "yes", "authors' values")

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.pyramid = LaplacianPyramid()

    def least_side(self) -> int:
        return 176

    def score(self, pair: Pair) -> Tensor:
        return scales.product(self._terms(pair), _EXPONENTS)

    def loss(self, pair: Pair) -> Tensor:
        return scales.product_loss(self._terms(pair), _EXPONENTS)

    def _terms(self, pair: Pair) -> Tensor:
        backend, correlate = dispatch.optional(pair.backend), Correlator(pair.backend)
        x, y = pair.each("laplacian", lambda p: self.pyramid(shrink.grey(pair, p), correlate))
        fits = pair.reference.once(
            ("iw_ssim", pair.color, backend),
            lambda: [
                information.fit_band(y[j], y[j + 1] if j < 3 else None, backend) for j in range(4)
            ],
        )
        terms = []
        for j, fit in enumerate(fits):
            weight = information.band_weight(x[j], y[j], fit, backend)
            local = LocalMap(ssim.structure(x[j], y[j], backend))
            terms.append(1 - local.weighted(filters.crop(weight, 4)).mean(local.shortfall()))
        # The remainder has a gain of 16, so its mean is far above the range: use float64.
        operands = Operands.plain(x[4].double(), y[4].double())
        terms.append(
            dispatch.run(ssim.SSIM_MEAN, operands, ssim.Settings(), backend).to(x[4].dtype)
        )
        return torch.stack(terms)
