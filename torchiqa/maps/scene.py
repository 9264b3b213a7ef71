"""The natural scene statistics of BRISQUE and NIQE, block by block."""

import math

import torch
from torch import Tensor

from torchiqa.core import filters
from torchiqa.transforms import distributions, scene
from torchiqa.transforms.pyramids import FilterPyramid

_HALVING = filters.separable(tuple(tap / 256 for tap in (-3, -9, 29, 111, 111, 29, -9, -3)))
_BRISQUE_WINDOW = scene.Window(7, "zeros")
NIQE_WINDOW = scene.Window(7, "replicate")


def two_scales() -> FilterPyramid:
    """An image, and MATLAB's bicubic ``imresize`` of it by one half."""
    return FilterPyramid([_HALVING], "symmetric")


def _brisque(fit: distributions.Asymmetric) -> list[Tensor]:
    return [fit.shape, fit.mean().masked_fill(fit.one_sided(), 0), fit.left, fit.right]


def brisque_features(scales: list[Tensor]) -> Tensor:
    """The 36 features of each plane of (N, C, H, W) levels at two scales: (N, C, 36)."""
    each = [scene.normalised(scaled, window=_BRISQUE_WINDOW) for scaled in scales]
    moments = torch.cat(
        [scene.signed_moments(z, height=z.shape[2], width=z.shape[3], pairs=True) for z in each], 2
    )
    size, power = moments[..., 0, :1], moments[..., 0, 1:2] + moments[..., 0, 2:3]
    products = distributions.describe_asymmetric(moments, _brisque)[..., 1:, :].unbind(-2)
    return torch.cat([distributions.gaussian_shape(size, power), power, *products], -1).flatten(2)


def shape_and_scale(fit: distributions.Asymmetric) -> list[Tensor]:
    """The shape and the mean of both scales. The scale is NaN if a side has no samples."""
    left, right = fit.scales()
    return [fit.shape, ((left + right) / 2).masked_fill(fit.one_sided(), math.nan)]


def _niqe(fit: distributions.Asymmetric) -> list[Tensor]:
    left, right = fit.scales()
    return [
        *shape_and_scale(fit),
        fit.shape,
        fit.mean().masked_fill(fit.one_sided(), math.nan),
        left.masked_fill(fit.left == 0, math.nan),
        right.masked_fill(fit.right == 0, math.nan),
    ]


def niqe_features(*scales: tuple[Tensor, int]) -> Tensor:
    """18 features for each scale of each block: (N, blocks, 18 scales), NaN where undefined.

    A scale is its normalised luminance, and the side of its blocks.
    """
    each = [
        scene.signed_moments(z, height=side, width=side, pairs=True)[:, 0] for z, side in scales
    ]
    found = distributions.describe_asymmetric(torch.stack(each, 2), _niqe)
    return torch.cat([found[..., 0, :2], *found[..., 1:, 2:].unbind(-2)], -1).flatten(2)
