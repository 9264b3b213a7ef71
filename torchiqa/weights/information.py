"""Information content weights (Wang and Li 2011)."""

import math

from torch import Tensor

from torchiqa.core import devices, filters
from torchiqa.core.filters import correlate
from torchiqa.core.fusion import each, on_pixels
from torchiqa.core.inputs.pair import Pair
from torchiqa.core.local import LocalMap
from torchiqa.core.part import identity
from torchiqa.maps.base import Map
from torchiqa.transforms import mixture
from torchiqa.transforms import mixture_fit as fits
from torchiqa.transforms.pyramids import LaplacianPyramid
from torchiqa.transforms.resize import resize_each
from torchiqa.weights.base import Weight

NOISE = 0.4
"""The variance of the viewer's own noise, in squared levels."""
_BOX = filters.separable(filters.box(3))


def _enlarged(bands: list[Tensor]) -> list[Tensor]:
    """Each band at the inner pixels of the one before, as the authors' ``imenlarge2`` gives it.

    They resize to 4n - 3, extend that by one sample on each side, and keep every other sample. The
    extension reaches only the outer pixels.
    """
    sizes = [[4 * n - 3 for n in parent.shape[2:]] for parent in bands[1:]]
    return [
        wide[..., 1::2, 1::2][..., : child.shape[2] - 2, : child.shape[3] - 2]
        for child, wide in zip(bands[:-1], resize_each(bands[1:], sizes, "bilinear"), strict=True)
    ]


def fit_bands(bands: list[Tensor], count: int) -> list[fits.Fit]:
    """For the first ``count`` bands of the reference, one pixel in from each side.

    Each vector holds a patch, and a sample of the next band if there is one.
    """
    parents = _enlarged(bands[: count + 1])

    def step(*wide: Tensor) -> list:
        vectors = [[*mixture.patches(wide[k]), *wide[count + k :][:1]] for k in range(count)]
        return fits.fits(vectors, fits.covariances(vectors, False), bands[0].dtype)

    return devices.in_float64(step, *bands[:count], *parents)


def fit_band(band: Tensor, parent: Tensor | None) -> fits.Fit:
    return fit_bands([band] if parent is None else [band, parent], 1)[0]


@on_pixels
def _bits(x: Tensor, y: Tensor, multiplier: Tensor, spectrum: Tensor) -> Tensor:
    gain, noise, _ = mixture.channel(correlate(mixture.terms(x, y), _BOX), 1e-15, False, spectrum)
    signal = (noise + (1 + gain.square()) * NOISE) * multiplier * NOISE**-2
    return mixture.information(signal, spectrum, noise * (1 / NOISE)) * (1 / math.log(2))


def band_weight(distorted: Tensor, reference: Tensor, fit: tuple[Tensor, Tensor]) -> Tensor:
    """Bits that both bands pass to the viewer, one pixel in from each side."""
    return band_weights([distorted], [reference], [fit])[0]


def band_weights(distorted: list[Tensor], reference: list[Tensor], found: list) -> list[Tensor]:
    reference = [y.expand_as(x) for x, y in zip(distorted, reference, strict=True)]
    return each(_bits, distorted, reference, *zip(*found, strict=True))


class InformationContent(Weight):
    """IW-SSIM's weights for its finest band. Using them on a single-scale map is our choice."""

    needs_reference = True

    def __init__(self) -> None:
        super().__init__()
        self.pyramid = LaplacianPyramid(2)

    def min_size(self, source: Map) -> int:
        return source._side_for(8)

    def on_images(self, pair: Pair, local: LocalMap) -> Tensor:
        factor, own = local.factor, identity(self.pyramid)
        x, y = pair.each((own, "iw", factor), lambda p: self.pyramid(pair.grey(p, factor)))
        key = (own, "iw fit", factor, pair.color)
        fit = pair.reference.once(key, lambda: fit_band(y[0], y[1]))
        return filters.pad(band_weight(x[0], y[0], fit), (1, 1), (1, 1), "replicate")
