"""The Gaussian scale mixture and the distortion channel behind VIF, IW-SSIM and RRED."""

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.fusion import fusable, on_pixels
from torchiqa.core.tracing import is_eager

LEAST_LOSS_GAIN = 0.25
BLANK = 1e-8
"""A band with a smaller variance, in squared levels, may hold float32's rounding alone."""
RIDGE, LEAST_RIDGE = 1e-13, 1e-12
"""What is added to a covariance's diagonal: a share of its trace, and a constant."""


def shifts(band: Tensor, stride: int = 1) -> list[Tensor]:
    """The nine views of (N, 1, h, w) that make up its 3×3 patches."""
    height, width = band.shape[-2:]
    corners = [(i, j) for i in range(3) for j in range(3)]
    return [band[..., i : height - 2 + i : stride, j : width - 2 + j : stride] for i, j in corners]


def patches(band: Tensor, stride: int = 1) -> list[Tensor]:
    """The same nine channels, in few tensors: each is an argument, and a step of the gradient."""
    if not is_eager():
        return shifts(band, stride)
    windows = band.squeeze(1).unfold(1, 3, stride).unfold(2, 3, stride).permute(0, 3, 4, 1, 2)
    return [windows.flatten(1, 2)] if band.requires_grad else list(windows.unbind(1))


def neighbours(band: Tensor) -> Tensor:
    """The 3×3 patches of (N, 1, h, w), as (N, 9, h - 2, w - 2)."""
    return torch.cat(shifts(band), 1)


def whole_blocks(band: Tensor) -> Tensor:
    return band[..., : band.shape[-2] // 3 * 3, : band.shape[-1] // 3 * 3]


def inverse(covariance: Tensor, ridge: float = RIDGE) -> Tensor:
    """A ridge far below rounding error keeps flat images finite."""
    covariance, size = covariance.nan_to_num(0, 0, 0), covariance.shape[-1]
    shift = ridge * covariance.diagonal(dim1=-2, dim2=-1).sum(-1).detach() + LEAST_RIDGE
    eye = torch.eye(size, dtype=covariance.dtype, device=covariance.device)
    return torch.linalg.inv_ex(covariance + shift[..., None, None] * eye).inverse


def eigenvalues(covariance: Tensor) -> Tensor:
    """(N, K, 1, 1), in float64."""
    return torch.linalg.eigvalsh(covariance.nan_to_num(0, 0, 0)).clamp(min=0)[..., None, None]


@fusable
def decomposed(covariances: Tensor, *, ridge: float) -> Tensor:
    """For (N, 1, K, K), each ``inverse`` above a row of its ``eigenvalues``: (N, 1, K + 1, K)."""
    symmetric = (covariances + covariances.mT) / 2
    found = inverse(symmetric, ridge)
    return torch.cat([(found + found.mT) / 2, eigenvalues(symmetric)[..., None, :, 0, 0]], 2)


def terms(distorted: Tensor, reference: Tensor) -> Tensor:
    """The five planes whose local means ``channel`` needs.

    Working on the difference keeps float32 accurate near identity.
    """
    difference = distorted - reference
    squares = [reference.square(), reference * difference, difference.square()]
    return torch.cat([reference, difference, *squares], 1)


channel_terms = on_pixels(terms)


def is_blank(spectrum: Tensor) -> Tensor:
    """Of a band, by its covariance's eigenvalues."""
    return spectrum.mean(1, keepdim=True) < BLANK


def channel(
    means: Tensor, flat: float, loss: bool, *spectrum: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Fit ``distorted = gain * reference + noise`` to the local means of ``channel_terms``.

    Gives the gain, the noise's variance and the reference's. Below the variance ``flat``, or if
    the reference's ``spectrum`` is blank, the gain is 0. For a ``loss`` it stays in [0.25, 1], so
    that added contrast counts as noise and an unrelated image has a slope.
    """
    mean_r, mean_d, square_r, product, square_d = means.split(1, 1)
    variance = safe.clamp(square_r - mean_r.square(), 0)
    covariance, spread = product - mean_r * mean_d, square_d - mean_d.square()
    empty = (variance < flat) | is_blank(*spectrum) if spectrum else variance < flat
    excess = safe.divide(covariance, variance.masked_fill(empty, 0))
    if loss:
        excess = safe.clamp(excess, LEAST_LOSS_GAIN - 1, 0)
    noise = spread + excess * (excess * variance - 2 * covariance)
    return (1 + excess).masked_fill(empty, 0), safe.clamp(noise, 0), variance.masked_fill(empty, 0)


def information(signal: Tensor, spectrum: Tensor, base: Tensor | float = 0.0) -> Tensor:
    """``Σ_k log(1 + base + signal λ_k)`` at each position, for the eigenvalues λ."""
    return (signal * spectrum + base).log1p().sum(1, keepdim=True)
