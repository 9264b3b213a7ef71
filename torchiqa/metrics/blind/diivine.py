"""DIIVINE (Moorthy and Bovik 2011)."""

from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from torchiqa.core import filters, safe
from torchiqa.core.cache import constant
from torchiqa.core.metric import About
from torchiqa.core.options import Option
from torchiqa.core.picture import Pair
from torchiqa.maps import ssim
from torchiqa.models.learned import Learned
from torchiqa.transforms import distributions, mixture
from torchiqa.transforms.mixture_fit import covariance, multipliers
from torchiqa.transforms.resize import resize
from torchiqa.transforms.steerable import FrequencySteerablePyramid

_DISTANCES, _BINS = range(1, 26, 4), 100
_POWERS = np.vander(_DISTANCES, 4).astype(float)
_CUBIC = np.linalg.pinv(_POWERS)
_FIT = tuple(map(tuple, np.vstack([_CUBIC, np.eye(len(_DISTANCES)) - _POWERS @ _CUBIC]).tolist()))
"""From the correlations to a cubic's four coefficients, and then to its residuals."""


def _correlation(u: Tensor, d: int) -> Tensor:
    """Pearson's, over all ordered pairs that lie ``d`` apart in eight directions."""
    pairs = (
        (u[..., :, d:], u[..., :, :-d]),
        (u[..., d:, :], u[..., :-d, :]),
        (u[..., d:, d:], u[..., :-d, :-d]),
        (u[..., d:, :-d], u[..., :-d, d:]),
    )
    sums = [
        torch.stack([t.sum((2, 3)) for t in (a + b, a * a + b * b, 2 * a * b)]) for a, b in pairs
    ]
    mean, square, product = torch.stack(sums).sum(0) / sum(
        2 * a.shape[2:].numel() for a, _ in pairs
    )
    return safe.divide(product - mean.square(), square - mean.square())


def _spatial(u: Tensor) -> Tensor:
    """For each band, a cubic through its correlation by distance, and the misfit: (N, 30)."""
    places = safe.unit(u) * _BINS
    bins = safe.with_gradient_of((places.ceil() - 1).clamp(min=0), places) - _BINS // 2
    correlations = torch.stack([_correlation(bins, d) for d in _DISTANCES], -1)
    fit = correlations @ constant(_FIT, u.dtype, u.device).T
    return torch.cat([fit[..., :4], fit[..., 4:].square().sum(-1, keepdim=True)], -1).flatten(1)


class DIIVINE(Learned):
    """Each distortion's regressor, mixed by its probability, on 88 statistics of steerable bands.

    The released program normalises by 3×3 neighbours, but its model was trained with only the
    three vertical ones. ``as_trained`` uses those three, and scores more sensibly with that model.

    >>> DIIVINE().features(torch.rand(1, 3, 64, 64)).shape
    torch.Size([1, 88])
    """

    name = "diivine"
    regressor = "two_stage"
    fitted_options = ("as_trained",)
    about = About(
        "Moorthy and Bovik 2011",
        "the ratings' scale",
        verified="authors' values",
        caveat="needs a model",
    )

    as_trained = Option(False, doc="Normalise by the three vertical neighbours alone.")

    def assemble(self) -> None:
        self.pyramid = FrequencySteerablePyramid(2, 6)

    def least_side(self) -> int:
        return 64

    def describe(self, pair: Pair) -> Tensor:
        high, (fine, coarse) = self.pyramid(pair.grey(pair.distorted))
        height, width = high.shape[2:]
        parents = resize(coarse, [2 * n for n in coarse.shape[2:]], "bicubic")
        u = self._normalised(fine, parents[:, :5, :height, :width], 16)
        u_coarse = self._normalised(coarse, parents[:, :0], 8)
        flat = [t.flatten(2) for t in (u, u_coarse)]
        shapes, powers = zip(*map(distributions.fit_gaussian, flat), strict=True)
        pooled = torch.cat(flat, 2)
        joint = (distributions.fit_gaussian(t)[0] for t in (pooled, pooled.flatten(1)[:, None]))
        bands = torch.cat([fine, resize(coarse, (height, width), "bicubic")], 1)
        first, second = (
            torch.stack([u[:, k] for k in side], 1)
            for side in zip(*combinations(range(6), 2), strict=True)
        )
        across_scales = ssim.structure(bands, high.expand_as(bands)).mean((2, 3))
        across_orientations = ssim.structure(first, second).mean((2, 3))
        groups = (*powers, *shapes, *joint, across_scales, _spatial(u), across_orientations)
        return torch.cat(groups, 1)

    def _normalised(self, bands: Tensor, parents: Tensor, margin: int) -> Tensor:
        """Each band over the local size of its neighbours, less its mean."""
        inner, found = filters.crop(bands, 1).split(1, 1), []
        for b, own in enumerate(inner):
            near = mixture.shifts(bands[:, b : b + 1])
            views = [*(near[1::3] if self.as_trained else near), *inner[:b], *inner[b + 1 :]]
            has_parent = b < parents.shape[1]
            if has_parent:
                views.append(filters.crop(parents[:, b : b + 1], 1))
            size = multipliers(views, covariance(views, False))
            # The divisor leaves out the other orientations, as in the authors' program.
            size = size * (len(views) / (9 + has_parent))
            found.append(safe.divide(own - own.mean((2, 3), keepdim=True), safe.sqrt(size)))
        u = filters.crop(torch.cat(found, 1), margin)
        return u - u.mean((2, 3), keepdim=True)
