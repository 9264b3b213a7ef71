"""Fit a Gaussian scale mixture to vectors that are given as one (N, 1, h, w) view per entry.

The sums are in float64, which ill-conditioned covariances need and TF32 leaves alone. They are
formulas that read the views in place; or, if those need a gradient, matrix products.
"""

import torch
from torch import Tensor

from torchiqa.core import devices, fusion
from torchiqa.core.cache import numbers
from torchiqa.core.fusion import on_pixels, on_sums
from torchiqa.core.tracing import is_eager
from torchiqa.transforms import mixture

Fit = tuple[Tensor, Tensor]
"""Each position's multiplier, and the covariance's eigenvalues as (N, K, 1, 1)."""


def _is_fused(views: list[Tensor]) -> bool:
    """A formula's gradient would need a plane for each entry of the matrix."""
    tracked = torch.is_grad_enabled() and any(view.requires_grad for view in views)
    return not tracked and is_eager() and fusion.state.backend != "portable"


@on_pixels
def _upper_products(*views: Tensor) -> Tensor:
    vectors = torch.cat(views, 1)
    return torch.cat([*(view * vectors[:, k:] for k, view in enumerate(views)), vectors], 1)


@on_sums
def _matrix(sums: Tensor, count: Tensor, size: int, centred: bool) -> Tensor:
    means = (sums / count).split(1, 1)
    places = [(i, j) for i in range(size) for j in range(i, size)]
    entries = {
        (i, j): mean - means[i - size] * means[j - size] if centred else mean
        for (i, j), mean in zip(places, means, strict=False)
    }
    return torch.cat([entries[min(i, j), max(i, j)] for i in range(size) for j in range(size)], 1)


def covariance(views: list[Tensor], centred: bool) -> Tensor:
    """(N, K, K). If not ``centred``, no mean is removed."""
    size, count = len(views), views[0].shape[2:].numel()
    if _is_fused(views):
        sums, given = _upper_products(*views, summed="later"), numbers((count,), views[0])
        return _matrix(sums, given, size=size, centred=centred).view(-1, size, size)
    flat = torch.cat(views, 1).flatten(2)
    moments, mean = flat @ flat.mT / count, flat.mean(-1, keepdim=True)
    return moments - mean * mean.mT if centred else moments


@on_pixels
def _quadratic(matrix: Tensor, *views: Tensor) -> Tensor:
    """``vᵀ M v / K`` from the upper triangle of a symmetric M."""
    vectors, size = torch.cat(views, 1), len(views)
    rows = [matrix[:, k * size + k : (k + 1) * size] * vectors[:, k:] for k in range(size)]
    rows = [2 * row.sum(1, keepdim=True) - row[:, :1] for row in rows]
    return (torch.cat(rows, 1) * vectors).mean(1, keepdim=True).clamp(min=0)


def multipliers(views: list[Tensor], covariance: Tensor) -> Tensor:
    """``vᵀ C⁻¹ v / K`` at each position: (N, 1, h, w)."""
    inverse = mixture.inverse(covariance)
    return _multipliers(views, (inverse + inverse.mT) / 2)


def _multipliers(views: list[Tensor], inverse: Tensor) -> Tensor:
    if _is_fused(views):
        return _quadratic(inverse.flatten(1)[..., None, None], *views)
    flat = torch.cat(views, 1).flatten(2)
    squares = ((inverse @ flat) * flat).mean(1, keepdim=True).clamp(min=0)
    return squares.unflatten(2, views[0].shape[2:])


def fits(vectors: list[list[Tensor]], covariances: list[Tensor], dtype: torch.dtype) -> list[Fit]:
    """For each set of views and its covariance. Matrices of one size are decomposed together."""
    found: dict[int, Fit] = {}
    for size in dict.fromkeys(map(len, vectors)):
        alike = [k for k, views in enumerate(vectors) if len(views) == size]
        together = torch.cat([covariances[k] for k in alike])[:, None]
        parts = mixture.decomposed(together, ridge=mixture.RIDGE)[:, 0]
        parts = parts.unflatten(0, (len(alike), -1))
        spectra = parts[:, :, -1, :, None, None].to(dtype)
        for k, part, spectrum in zip(alike, parts, spectra, strict=True):
            found[k] = _multipliers(vectors[k], part[:, :-1]).to(dtype), spectrum
    return [found[k] for k in range(len(vectors))]


def fit_all_blocks(bands: list[Tensor]) -> list[Fit]:
    """For each band, each whole 3×3 block's multiplier, and the spectrum of all its patches."""

    def step(*wide: Tensor) -> list:
        moments = [covariance(mixture.shifts(band), True) for band in wide]
        return fits([mixture.shifts(band, 3) for band in wide], moments, bands[0].dtype)

    return devices.in_float64(step, *map(mixture.whole_blocks, bands))


def fit_blocks(band: Tensor) -> Fit:
    return fit_all_blocks([band])[0]


def channel_terms(distorted: Tensor, reference: Tensor) -> Tensor:
    bands = distorted, reference.expand_as(distorted)
    return mixture.channel_terms(*bands)
