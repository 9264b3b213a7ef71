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


def brisque_features(scales: list[Tensor]) -> Tensor:
    """The 36 features of each plane of (N, C, H, W) levels at two scales: (N, C, 36)."""
    features = []
    for scaled in scales:
        z = scene.normalised(scaled, window=_BRISQUE_WINDOW)
        moments = scene.signed_moments(z, height=z.shape[2], width=z.shape[3], pairs=True)
        own, products = moments[:, :, 0, 0], distributions.fit_asymmetric(moments[:, :, 0, 1:])
        power = own[..., 1] + own[..., 2]
        mean = products.mean().masked_fill(products.one_sided(), 0)
        features += [
            torch.stack([distributions.gaussian_shape(own[..., 0], power), power], -1),
            torch.stack([products.shape, mean, products.left, products.right], -1).flatten(-2),
        ]
    return torch.cat(features, -1)


def shape_and_scale(fit: distributions.Asymmetric) -> Tensor:
    """The shape and the mean of both scales, last. The scale is NaN if a side has no samples."""
    left, right = fit.scales()
    return torch.stack([fit.shape, ((left + right) / 2).masked_fill(fit.one_sided(), math.nan)], -1)


def niqe_features(z: Tensor, side: int) -> Tensor:
    """18 features for each block of normalised luminance: (N, blocks, 18), NaN where undefined."""
    moments = scene.signed_moments(z, height=side, width=side, pairs=True)[:, 0]
    fit = distributions.fit_asymmetric(moments)
    left, right = fit.scales()
    products = torch.stack(
        [
            fit.shape,
            fit.mean().masked_fill(fit.one_sided(), math.nan),
            left.masked_fill(fit.left == 0, math.nan),
            right.masked_fill(fit.right == 0, math.nan),
        ],
        -1,
    )
    return torch.cat([shape_and_scale(fit)[:, :, 0], products[:, :, 1:].flatten(2)], -1)
