"""Fit a Gaussian scale mixture to vectors that are the channels of a few (N, k, h, w) views.

The sums are in float64, which ill-conditioned covariances need and TF32 leaves alone. They are
formulas that read the views in place; or, if those need a gradient, matrix products.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchiqa.core import devices, fusion
from torchiqa.core.cache import numbers
from torchiqa.core.fusion import on_pixels, on_sums, together
from torchiqa.core.tracing import is_eager
from torchiqa.transforms import mixture

Fit = tuple[Tensor, Tensor]
"""Each position's multiplier, and the covariance's eigenvalues as (N, K, 1, 1)."""


def _size(views: Sequence[Tensor]) -> int:
    return sum(view.shape[1] for view in views)


def _is_fused(vectors: list[list[Tensor]]) -> bool:
    """A formula's gradient would need a plane for each entry of the matrix."""
    tracked = torch.is_grad_enabled() and any(
        view.requires_grad for views in vectors for view in views
    )
    return not tracked and is_eager() and fusion.state.backend != "portable"


@on_pixels
def _upper_products(*views: Tensor) -> Tensor:
    vectors = torch.cat(views, 1)
    return torch.cat(
        [*(view * vectors[:, k:] for k, view in enumerate(vectors.split(1, 1))), vectors], 1
    )


@on_sums
def _matrix(sums: Tensor, count: Tensor, size: int, centred: bool) -> Tensor:
    means = (sums / count).split(1, 1)
    places = [(i, j) for i in range(size) for j in range(i, size)]
    entries = {
        (i, j): mean - means[i - size] * means[j - size] if centred else mean
        for (i, j), mean in zip(places, means[: len(places)], strict=True)
    }
    return torch.cat([entries[min(i, j), max(i, j)] for i in range(size) for j in range(size)], 1)


def covariance(views: list[Tensor], centred: bool) -> Tensor:
    """(N, K, K). If not ``centred``, no mean is removed."""
    return covariances([views], centred)[0]


def covariances(vectors: list[list[Tensor]], centred: bool) -> list[Tensor]:
    if not _is_fused(vectors):
        return [_by_products(_joined(views), centred) for views in vectors]
    sums = together([partial(_upper_products, *views, summed="later") for views in vectors])
    counts = [numbers((views[0].shape[2:].numel(),), views[0]) for views in vectors]
    sizes = [_size(views) for views in vectors]
    given = zip(sums, counts, sizes, strict=True)
    found = together([partial(_matrix, *both, size=k, centred=centred) for *both, k in given])
    return [matrix.view(-1, k, k) for matrix, k in zip(found, sizes, strict=True)]


def _joined(views: list[Tensor]) -> Tensor:
    return (torch.cat(views, 1) if len(views) > 1 else views[0]).flatten(2)


def _by_products(flat: Tensor, centred: bool) -> Tensor:
    flat = flat - flat.mean(-1, keepdim=True) if centred else flat
    return flat @ flat.mT / flat.shape[-1]


def _mean_product(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).mean(1, keepdim=True).clamp(min=0)


_dot = on_pixels(_mean_product)


@on_pixels
def _quadratic(matrix: Tensor, *views: Tensor) -> Tensor:
    """``vᵀ M v / K`` from the upper triangle of a symmetric M."""
    vectors, size = torch.cat(views, 1), _size(views)
    rows = [matrix[:, k * size + k : (k + 1) * size] * vectors[:, k:] for k in range(size)]
    rows = [2 * row.sum(1, keepdim=True) - row[:, :1] for row in rows]
    return _mean_product(torch.cat(rows, 1), vectors)


def multipliers(views: list[Tensor], covariance: Tensor) -> Tensor:
    """``vᵀ C⁻¹ v / K`` at each position: (N, 1, h, w)."""
    inverse = mixture.inverse(covariance)
    return _multipliers([views], [(inverse + inverse.mT) / 2])[0]


def _multipliers(vectors: list[list[Tensor]], inverses: list[Tensor]) -> list[Tensor]:
    given, found = list(zip(inverses, vectors, strict=True)), []
    if _is_fused(vectors):
        return together([partial(_quadratic, m.flatten(1)[..., None, None], *v) for m, v in given])
    for inverse, views in given:
        flat = _joined(views)
        found.append(_dot(*(t.unflatten(2, views[0].shape[2:]) for t in (inverse @ flat, flat))))
    return found


def fits(vectors: list[list[Tensor]], covariances: list[Tensor], dtype: torch.dtype) -> list[Fit]:
    """For each set of views and its covariance. Matrices of one size are decomposed together."""
    found: dict[int, tuple[Tensor, ...]] = {}
    for size in sorted({matrix.shape[-1] for matrix in covariances}):
        alike = [k for k, matrix in enumerate(covariances) if matrix.shape[-1] == size]
        stacked = torch.cat([covariances[k] for k in alike]) if alike[1:] else covariances[alike[0]]
        parts = mixture.decomposed(stacked.unsqueeze(1), ridge=mixture.RIDGE)
        for k, part in zip(alike, parts.chunk(len(alike)), strict=True):
            found[k] = part.squeeze(1).split((size, 1), 1)
    count = len(vectors)
    sizes = _multipliers(vectors, [found[k][0] for k in range(count)])
    spectra = [found[k][1].mT[..., None] for k in range(count)]
    narrow = devices.converted([*sizes, *spectra], dtype)
    return list(zip(narrow[:count], narrow[count:], strict=True))


def fit_all_blocks(bands: list[Tensor]) -> list[Fit]:
    """For each band, each whole 3×3 block's multiplier, and the spectrum of all its patches."""

    def step(*wide: Tensor) -> list:
        moments = covariances([mixture.patches(band) for band in wide], True)
        return fits([mixture.patches(band, 3) for band in wide], moments, bands[0].dtype)

    return devices.in_float64(step, *map(mixture.whole_blocks, bands))


def fit_blocks(band: Tensor) -> Fit:
    return fit_all_blocks([band])[0]
