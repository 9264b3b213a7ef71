"""The greys that ``color=`` names, on levels from 0 to 255."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchiqa.core import filters, safe
from torchiqa.core.fusion import fusable

Row = tuple[float, float, float]


class Grey(NamedTuple):
    weights: Row
    offset: float = 0.0
    rounded: bool = False


BT601 = (0.299, 0.587, 0.114)
STUDIO = (65.481 / 255, 128.553 / 255, 24.966 / 255)
GREYS = {
    "luma": Grey(BT601),
    # MATLAB's rgb2gray inverts the NTSC matrix, which gives these digits.
    "luma8": Grey((0.298936021293775, 0.587043074451121, 0.114020904255103), rounded=True),
    "y601": Grey(STUDIO, 16.0),
    "y601_8": Grey(STUDIO, 16.0, rounded=True),
    "y709": Grey((0.2126, 0.7152, 0.0722)),
}


def require_color(images: Tensor) -> None:
    if images.shape[1] not in (1, 3):
        raise ValueError(
            f"The images have {images.shape[1]} channels, but must be grey or RGB here. Drop any "
            "alpha channel, or use color=channels with mse, psnr, ssim or ms_ssim."
        )


def mix(rgb: Tensor, rows: tuple[Row, ...]) -> Tensor:
    """One plane per row of weights. Grey counts as R = G = B.

    Written without a matrix product, which TF32 would round.
    """
    require_color(rgb)
    r, g, b = rgb.split(1, 1) if rgb.shape[1] == 3 else (rgb, rgb, rgb)
    planes = [(r * row[0]).add(g, alpha=row[1]).add(b, alpha=row[2]) for row in rows]
    return planes[0] if len(planes) == 1 else torch.cat(planes, 1)


@fusable
def shrunk(x: Tensor, *, color: str, factor: int, padding: str) -> Tensor:
    """Levels in one of the greys, or as ``"channels"``, averaged over ``factor``-sided blocks."""
    if color != "channels":
        weights, offset, rounded = GREYS[color]
        x = mix(x, (weights,)) + offset
        x = safe.rounded(x) if rounded else x
    return filters.shrink(x, factor, padding)
