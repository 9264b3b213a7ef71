"""The Gaussian scale mixture and the distortion channel behind VIF, IW-SSIM and RRED."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchiqa.core import safe

LEAST_LOSS_GAIN = 0.25


def neighbours(band: Tensor, stride: int = 1) -> Tensor:
    """The 3×3 patches of (N, 1, h, w), as (N, 9, h', w')."""
    height, width = band.shape[-2:]
    shifts = [(i, j) for i in range(3) for j in range(3)]
    return torch.cat(
        [band[..., i : height - 2 + i : stride, j : width - 2 + j : stride] for i, j in shifts], 1
    )


def whole_blocks(band: Tensor) -> Tensor:
    return band[..., : band.shape[-2] // 3 * 3, : band.shape[-1] // 3 * 3]


def second_moments(vectors: Tensor, centred: bool) -> Tensor:
    """(N, K, K) for (N, K, h, w). In float64, which TF32 leaves alone."""
    flat = vectors.flatten(2).double()
    moments = flat @ flat.mT / flat.shape[-1]
    mean = flat.mean(-1, keepdim=True)
    return moments - mean * mean.mT if centred else moments


def inverse(covariance: Tensor) -> Tensor:
    """A ridge far below rounding error keeps flat images finite."""
    covariance, size = covariance.nan_to_num(0, 0, 0), covariance.shape[-1]
    ridge = 1e-13 * covariance.diagonal(dim1=-2, dim2=-1).sum(-1).detach() + 1e-12
    eye = torch.eye(size, dtype=covariance.dtype, device=covariance.device)
    return torch.linalg.inv_ex(covariance + ridge[:, None, None] * eye).inverse


def spectrum_and_inverse(covariance: Tensor) -> tuple[Tensor, Tensor]:
    return torch.linalg.eigvalsh(covariance.nan_to_num(0, 0, 0)).clamp(min=0), inverse(covariance)


def multipliers(vectors: Tensor, inverse: Tensor) -> Tensor:
    """``vᵀ C⁻¹ v / K`` at each position: (N, 1, h, w)."""
    flat = vectors.flatten(2).double()
    squares = ((inverse @ flat) * flat).mean(1, keepdim=True).clamp(min=0)
    return squares.unflatten(2, vectors.shape[2:]).to(vectors.dtype)


def fit_blocks(band: Tensor) -> tuple[Tensor, Tensor]:
    """Each 3×3 block's multiplier, and the eigenvalues (N, 9) of all patches' covariance."""
    eigenvalues, inverse = spectrum_and_inverse(second_moments(neighbours(band), centred=True))
    return multipliers(neighbours(band, 3), inverse), eigenvalues.to(band.dtype)


def channel(
    distorted: Tensor, reference: Tensor, mean: Callable[[Tensor], Tensor], flat: float, loss: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Fit ``distorted = gain * reference + noise`` in the windows of ``mean``.

    Gives the gain, the noise's variance and the reference's. Working on the difference keeps
    float32 accurate near identity. Below the variance ``flat`` the gain is 0. For a ``loss`` it
    stays in [0.25, 1], so that added contrast counts as noise and an unrelated image has a slope.
    """
    difference = distorted - reference
    mean_r, mean_d = mean(reference), mean(difference)
    variance = (mean(reference.square()) - mean_r.square()).clamp(min=0)
    covariance = mean(reference * difference) - mean_r * mean_d
    spread = mean(difference.square()) - mean_d.square()
    empty = variance < flat
    excess = safe.divide(covariance, variance.masked_fill(empty, 0))
    if loss:
        excess = excess.clamp(LEAST_LOSS_GAIN - 1, 0)
    noise = spread + excess * (excess * variance - 2 * covariance)
    return (1 + excess).masked_fill(empty, 0), noise.clamp(min=0), variance.masked_fill(empty, 0)


def information(signal: Tensor, eigenvalues: Tensor, base: Tensor | float = 0.0) -> Tensor:
    """``Σ_k log(1 + base + signal λ_k)`` at each position."""
    return (signal * eigenvalues[:, :, None, None] + base).log1p().sum(1, keepdim=True)
