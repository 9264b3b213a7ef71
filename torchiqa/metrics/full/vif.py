"""Visual information fidelity, in the wavelet and in the pixel domain (Sheikh and Bovik 2006)."""

import functools
from collections.abc import Iterator
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchiqa.core import filters
from torchiqa.core.configured import identity
from torchiqa.core.filters import correlate
from torchiqa.core.fusion import Sums, on_pixels, on_sums
from torchiqa.core.metric import About, Metric
from torchiqa.core.picture import Pair, Picture
from torchiqa.transforms import mixture
from torchiqa.transforms.mixture_fit import channel_terms, fit_all_blocks
from torchiqa.transforms.pyramids import FilterPyramid, SteerablePyramid

NO_INFORMATION = 1e-6
"""Added to the reference's information, in nats, so that a blank reference scores 1."""
_PIXEL_WINDOWS = [filters.separable(filters.gaussian(side, side / 5)) for side in (17, 9, 5, 3)]


def _centred(pair: Pair, picture: Picture) -> Tensor:
    """Centring on a pixel keeps float32 variances accurate, and exactly 0 on a blank image."""
    levels = pair.grey(picture)
    return levels - levels[..., :1, :1].detach()


@on_pixels
def _wavelet_nats(means: Tensor, multiplier: Tensor, spectrum: Tensor, loss: bool) -> Tensor:
    """At each block, the information that passes and that which is sent."""
    gain, noise, _ = mixture.channel(means, 1e-15, loss)
    signals = (multiplier * gain.relu().square() / (noise + 0.4), multiplier / 0.4)
    return torch.cat([mixture.information(signal, spectrum) for signal in signals], 1)


@on_pixels
def _pixel_nats(x: Tensor, y: Tensor, window: filters.Stencil, loss: bool) -> Tensor:
    means = correlate(mixture.terms(x, y), window)
    gain, noise, variance = mixture.channel(means, 1e-10, loss)
    return torch.cat([variance * gain.relu().square() / (noise + 2), variance / 2], 1).log1p()


@on_sums
def _fidelity(*bands: Tensor, loss: bool) -> Tensor:
    passed, sent = functools.reduce(torch.add, bands).split(1, 1)
    shortfall = (sent - passed) / (sent + NO_INFORMATION)
    return shortfall.relu() if loss else 1 - shortfall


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
        "Sheikh and Bovik 2006", "0 to 1, more with added contrast", verified="authors' values"
    )
    _WINDOWS = ((17, 3), (9, 2), (5, 1), (3, 1))  # Each level's box side, and blocks trimmed.

    def assemble(self) -> None:
        self.pyramid: nn.Module = SteerablePyramid()

    def least_side(self) -> int:
        return 72

    def score(self, pair: Pair) -> Tensor:
        return _fidelity(*self._information(pair, False), loss=False)

    def loss(self, pair: Pair) -> Tensor:
        return _fidelity(*self._information(pair, True), loss=True)

    def _information(self, pair: Pair, loss: bool) -> Iterator[Sums]:
        """Each band's sums of what passes and what is sent."""
        key = identity(self.pyramid)
        x, y = pair.each((key, "vif"), lambda p: self.pyramid(_centred(pair, p)))
        fits = pair.reference.once(
            (key, "vif fit", pair.color),
            lambda: fit_all_blocks([band for level in y for band in level]),
        )
        for level, (side, trim) in enumerate(self._WINDOWS):
            window, margin = filters.separable(filters.box(side)), 1 + 3 * trim - side // 2
            own = fits[len(y[0]) * level : len(y[0]) * (level + 1)]
            for *bands, (multiplier, spectrum) in zip(x[level], y[level], own, strict=True):
                a, b = (filters.crop(mixture.whole_blocks(band), margin) for band in bands)
                means = correlate(channel_terms(a, b), window, stride=3)
                inputs = means, filters.crop(multiplier, trim).expand(len(a), -1, -1, -1), spectrum
                yield _wavelet_nats(*inputs, summed="later", loss=loss)


class VIFp(VIF):
    """VIF on pixels at four scales: ``Σ log(1 + g² a / (σ² + 2)) / Σ log(1 + a / 2)``.

    a is the reference's local variance. The loss is ``1 - VIFp`` with g held in [0.25, 1].
    """

    name = "vifp"
    spreads_nan = True

    def assemble(self) -> None:
        self.pyramid = FilterPyramid(_PIXEL_WINDOWS[1:], "valid")

    def upgrade(self) -> None:
        del self.pyramid  # It was VIF's, and unused.
        super().upgrade()

    def least_side(self) -> int:
        return 41

    def _information(self, pair: Pair, loss: bool) -> Iterator[Sums]:
        scaled = (self.pyramid(_centred(pair, p)) for p in (pair.distorted, pair.reference))
        for window, x, y in zip(_PIXEL_WINDOWS, *scaled, strict=True):
            yield _pixel_nats(x, y.expand_as(x), window=window, summed="later", loss=loss)
