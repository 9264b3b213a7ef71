"""Information content weights (Wang and Li 2011)."""

import math

import torch
from torch import Tensor

from torchiqa.core.local import LocalMap
from torchiqa.core.picture import Pair
from torchiqa.kernels import shrink
from torchiqa.kernels.filter import Correlator
from torchiqa.maps.base import Map
from torchiqa.transforms import filters, mixture
from torchiqa.transforms.pyramids import LaplacianPyramid
from torchiqa.transforms.resize import resize
from torchiqa.weights.base import Weight

NOISE = 0.4
"""The variance of the viewer's own noise, in squared levels."""
_BOX = filters.separable(filters.box(3))


def _enlarged(parent: Tensor, size: torch.Size) -> Tensor:
    """A band at the size of the next finer one, as the authors' ``imenlarge2`` gives it."""
    x = resize(parent, (4 * parent.shape[-2] - 3, 4 * parent.shape[-1] - 3), "bilinear")
    for dim in (-2, -1):
        n = x.shape[dim]
        first = 2 * x.narrow(dim, 0, 1) - x.narrow(dim, 1, 1)
        last = 2 * x.narrow(dim, n - 1, 1) - x.narrow(dim, n - 2, 1)
        x = torch.cat([first, filters.window(x, dim, 1, 3, 2), last], dim)
    return x[..., : size[-2], : size[-1]]


def fit_band(band: Tensor, parent: Tensor | None) -> tuple[Tensor, Tensor]:
    """The reference's multipliers, one pixel in from each side, and its eigenvalues."""
    vectors = mixture.neighbours(band)
    if parent is not None:
        vectors = torch.cat([vectors, filters.crop(_enlarged(parent, band.shape), 1)], 1)
    eigenvalues, inverse = mixture.spectrum_and_inverse(mixture.second_moments(vectors, False))
    return mixture.multipliers(vectors, inverse), eigenvalues.to(band.dtype)


def band_weight(
    distorted: Tensor, reference: Tensor, fit: tuple[Tensor, Tensor], backend: str
) -> Tensor:
    """Bits that both bands pass to the viewer, one pixel in from each side."""
    correlate, (multiplier, eigenvalues) = Correlator(backend), fit
    gain, noise, _ = mixture.channel(
        distorted, reference, lambda t: correlate(t, _BOX), 1e-15, False
    )
    signal = (noise + (1 + gain.square()) * NOISE) * multiplier / NOISE**2
    return mixture.information(signal, eigenvalues, noise / NOISE) / math.log(2)


class InformationContent(Weight):
    """IW-SSIM's weights for its finest band. Using them on a single-scale map is our choice."""

    needs_reference = True

    def __init__(self) -> None:
        super().__init__()
        self.pyramid = LaplacianPyramid(2)

    def least_side(self, source: Map) -> int:
        return source.side_for(8)

    def on_images(self, pair: Pair, local: LocalMap) -> Tensor:
        factor, correlate = local.factor, Correlator(pair.backend)
        x, y = pair.each(
            ("iw", factor), lambda p: self.pyramid(shrink.grey(pair, p, factor), correlate)
        )
        key = ("iw fit", factor, pair.color, pair.backend)
        fit = pair.reference.once(key, lambda: fit_band(y[0], y[1]))
        return filters.pad(band_weight(x[0], y[0], fit, pair.backend), (1, 1), (1, 1), "replicate")
