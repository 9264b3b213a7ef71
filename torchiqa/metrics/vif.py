"""Visual information fidelity, in the wavelet and in the pixel domain (Sheikh and Bovik 2006)."""

from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchiqa.core.metric import About, Metric
from torchiqa.core.picture import Pair
from torchiqa.kernels import shrink
from torchiqa.kernels.filter import Correlator
from torchiqa.transforms import filters, mixture
from torchiqa.transforms.pyramids import SteerablePyramid

NO_INFORMATION = 1e-6
"""Added to the reference's information, in nats, so that a blank reference scores 1."""


class VIF(Metric):
    """The information that the distorted image carries, as a share of the reference's.

    ``Σ log(1 + g² s λ / (σ² + 0.4)) / Σ log(1 + s λ / 0.4)`` over the 3×3 blocks of eight steerable
    bands, for the channel's gain g and noise σ². Added contrast scores above 1, so the loss is
    ``1 - VIF`` with g held in [0.25, 1].

    >>> image = torch.rand(1, 3, 72, 72)
    >>> VIF()(image, image)
    tensor([1.])
    """

    name = "vif"
    presets: ClassVar = {"paper": {"color": "luma8"}}
    about = About(
        "Sheikh and Bovik 2006", "0 to 1, more with added contrast", "yes", "authors' values"
    )
    _NOISE = 0.4
    _WINDOWS = ((17, 3), (9, 2), (5, 1), (3, 1))  # Each level's box side, and blocks trimmed.

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.pyramid = SteerablePyramid()

    def least_side(self) -> int:
        return 72

    def score(self, pair: Pair) -> Tensor:
        return 1 - self._shortfall(pair, False)

    def loss(self, pair: Pair) -> Tensor:
        return self._shortfall(pair, True).relu()

    def _shortfall(self, pair: Pair, loss: bool) -> Tensor:
        passed, sent = (torch.stack(part).sum(0) for part in self._information(pair, loss))
        return (sent - passed) / (sent + NO_INFORMATION)

    def _information(self, pair: Pair, loss: bool) -> tuple[list[Tensor], list[Tensor]]:
        correlate = Correlator(pair.backend)
        x, y = pair.each("steerable", lambda p: self.pyramid(shrink.grey(pair, p) - 128, correlate))
        fits = pair.reference.once(
            ("vif", pair.color, pair.backend),
            lambda: [[mixture.fit_blocks(mixture.whole_blocks(b)) for b in level] for level in y],
        )
        passed, sent = [], []
        for level, (side, trim) in enumerate(self._WINDOWS):
            mean = partial(correlate, stencil=filters.separable(filters.box(side)), stride=3)
            margin = 1 + 3 * trim - side // 2
            for *bands, (multiplier, eigenvalues) in zip(
                x[level], y[level], fits[level], strict=True
            ):
                a, b = (filters.crop(mixture.whole_blocks(band), margin) for band in bands)
                gain, noise, _ = mixture.channel(a, b, mean, 1e-15, loss)
                signal = filters.crop(multiplier, trim)
                received = signal * gain.relu().square() / (noise + self._NOISE)
                passed.append(mixture.information(received, eigenvalues).sum((1, 2, 3)))
                sent.append(mixture.information(signal / self._NOISE, eigenvalues).sum((1, 2, 3)))
        return passed, sent


class VIFp(VIF):
    """VIF on pixels at four scales: ``Σ log(1 + g² a / (σ² + 2)) / Σ log(1 + a / 2)``.

    a is the reference's local variance. The loss is ``1 - VIFp`` with g held in [0.25, 1].
    """

    name = "vifp"
    _NOISE = 2.0

    def least_side(self) -> int:
        return 41

    def _information(self, pair: Pair, loss: bool) -> tuple[list[Tensor], list[Tensor]]:
        # Centring on a pixel keeps float32 variances accurate, and exactly 0 on a blank image.
        grey = (picture.levels() for picture in shrink.both(pair))
        x, y = (levels - levels[..., :1, :1].detach() for levels in grey)
        passed, sent = [], []
        for side in (17, 9, 5, 3):
            window = filters.separable(filters.gaussian(side, side / 5))
            mean = partial(Correlator(pair.backend), stencil=window)
            if side < 17:
                x, y = mean(x, stride=2), mean(y, stride=2)
            gain, noise, variance = mixture.channel(x, y, mean, 1e-10, loss)
            passed.append(
                (variance * gain.relu().square() / (noise + self._NOISE)).log1p().sum((1, 2, 3))
            )
            sent.append((variance / self._NOISE).log1p().sum((1, 2, 3)))
        return passed, sent
