"""Register an image to its reference before it is scored, by kornia's ``ImageRegistrator``."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchiqa.core.inputs import shapes
from torchiqa.maps.ssim import ssim_map

_COARSEST = 24
"""The least side of the pyramid's top, where a shift of a tenth of the image is two pixels."""


def _dissimilarity(x: Tensor, y: Tensor, reduction: str) -> Tensor:
    return 1 - ssim_map(x * 255, y * 255, padding="symmetric")


def _unit(image: Tensor) -> Tensor:
    return image[None].float() / shapes.default_range(image.dtype)[1]


def aligned(distorted: Tensor, reference: Tensor, kind: str) -> tuple[Tensor, Tensor, float]:
    """Both (C, H, W) images cut to where they overlap, and the largest movement, in pixels.

    Images that are aligned already come back as they are. Otherwise the distorted one is
    resampled bicubically, and is floats on the range [0, 1].
    """
    from kornia.geometry import ImageRegistrator

    x, y = _unit(distorted), _unit(reference)
    (height, width), greys = y.shape[2:], [t.mean(1, keepdim=True) for t in (x, y)]
    levels = max((min(height, width) // _COARSEST).bit_length(), 1)
    options: dict[str, Any] = {"loss_fn": _dissimilarity, "pyramid_levels": levels, "lr": 2e-3}
    with torch.enable_grad():
        registrator: Any = ImageRegistrator(kind, tolerance=1e-6, **options).to(y.device)
        matrix = registrator.register(*greys)
    # The matrix takes the reference's places to the distorted image's, both on [-1, 1].
    places = F.affine_grid(torch.eye(2, 3, device=y.device)[None], list(y.shape), False)
    moved = F.pad(places, (0, 1), value=1.0) @ matrix.detach()[0].T
    grid = moved[..., :2] / moved[..., 2:]
    size = torch.tensor([width, height], device=y.device)
    warped = F.grid_sample(x, grid, "bicubic", "border", False)
    inside = (grid.abs() <= 1 - 0.9 / size).all(-1)[0]
    top, bottom, left, right = 0, height, 0, width
    while top < bottom and left < right and not (box := inside[top:bottom, left:right]).all():
        # Drop the side that lies most outside.
        worst = int(
            torch.stack(
                [t.float().mean() for t in (box[0], box[-1], box[:, 0], box[:, -1])]
            ).argmin()
        )
        top, bottom = top + (worst == 0), bottom - (worst == 1)
        left, right = left + (worst == 2), right - (worst == 3)
    if 2 * (bottom - top) * (right - left) < height * width:
        raise ValueError(f"no {kind} brings half of it onto its reference. Check the pairing.")
    x, y, warped = (t[..., top:bottom, left:right] for t in (x, y, warped))
    movement = float(((grid - places) * size / 2).norm(dim=-1).max())
    before, after = (_dissimilarity(t, y, "none").mean() for t in (x, warped))
    if movement < 0.05 or not after < before:
        return distorted, reference, 0.0
    return warped[0], reference[:, top:bottom, left:right], movement
