"""Visual information fidelity, in the wavelet and in the pixel domain (Sheikh and Bovik 2006)."""

from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchiqa.core.metric import About, Metric
from torchiqa.core.picture import Pair, Picture
from torchiqa.kernels import pointwise, shrink
from torchiqa.kernels.filter import Correlator
from torchiqa.kernels.mixture import channel_terms, fit_blocks
from torchiqa.transforms import filters, mixture
from torchiqa.transforms.pyramids import SteerablePyramid

NO_INFORMATION = 1e-6
"""Added to the reference's information, in nats, so that a blank reference scores 1."""


def _centred(pair: Pair, picture: Picture) -> Tensor:
    """Centring on a pixel keeps float32 variances accurate, and exactly 0 on a blank image."""
    levels = shrink.grey(pair, picture)
    return levels - levels[..., :1, :1].detach()


def _wavelet_nats(means: Tensor, multiplier: Tensor, spectrum: Tensor, loss: bool) -> Tensor:
    """At each block, the information that passes and that which is sent."""
    gain, noise, _ = mixture.channel(means, 1e-15, loss)
    signals = (multiplier * gain.relu().square() / (noise + 0.4), multiplier / 0.4)
    return torch.cat([mixture.information(signal, spectrum) for signal in signals], 1)


def _pixel_nats(means: Tensor, loss: bool) -> Tensor:
    gain, noise, variance = mixture.channel(means, 1e-10, loss)
    return torch.cat([variance * gain.relu().square() / (noise + 2), variance / 2], 1).log1p()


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
        passed, sent = torch.stack(list(self._information(pair, loss))).sum(0).unbind(1)
        return (sent - passed) / (sent + NO_INFORMATION)

    def _information(self, pair: Pair, loss: bool) -> Iterator[Tensor]:
        """Each band's sums of what passes and what is sent: (N, 2)."""
        backend, correlate = pair.backend, Correlator(pair.backend)
        x, y = pair.each("steerable", lambda p: self.pyramid(_centred(pair, p), correlate))
        fits = pair.reference.once(
            ("vif", pair.color, backend),
            lambda: [[fit_blocks(band, backend) for band in level] for level in y],
        )
        for level, (side, trim) in enumerate(self._WINDOWS):
            window, margin = filters.separable(filters.box(side)), 1 + 3 * trim - side // 2
            for *bands, (multiplier, spectrum) in zip(x[level], y[level], fits[level], strict=True):
                a, b = (filters.crop(mixture.whole_blocks(band), margin) for band in bands)
                means = correlate(channel_terms(a, b, backend), window, stride=3)
                inputs = means, filters.crop(multiplier, trim).expand(len(a), -1, -1, -1), spectrum
                yield pointwise.run(_wavelet_nats, *inputs, backend=backend, summed=True, loss=loss)


class VIFp(VIF):
    """VIF on pixels at four scales: ``Σ log(1 + g² a / (σ² + 2)) / Σ log(1 + a / 2)``.

    a is the reference's local variance. The loss is ``1 - VIFp`` with g held in [0.25, 1].
    """

    name = "vifp"

    def least_side(self) -> int:
        return 41

    def _information(self, pair: Pair, loss: bool) -> Iterator[Tensor]:
        backend, correlate = pair.backend, Correlator(pair.backend)
        x, y = _centred(pair, pair.distorted), _centred(pair, pair.reference)
        for side in (17, 9, 5, 3):
            window = filters.separable(filters.gaussian(side, side / 5))
            if side < 17:
                x, y = correlate(x, window, stride=2), correlate(y, window, stride=2)
            means = correlate(channel_terms(x, y, backend), window)
            yield pointwise.run(_pixel_nats, means, backend=backend, summed=True, loss=loss)
