"""Colour spaces, on levels from 0 to 255."""

from typing import NamedTuple

import torch
from torch import Tensor

Row = tuple[float, float, float]


class Grey(NamedTuple):
    weights: Row
    offset: float = 0.0
    rounded: bool = False


_BT601 = (0.299, 0.587, 0.114)
_STUDIO = (65.481 / 255, 128.553 / 255, 24.966 / 255)
_STUDIO_CHROMA = (
    (-37.797 / 255, -74.203 / 255, 112 / 255),
    (112 / 255, -93.786 / 255, -18.214 / 255),
)
GREYS = {
    "luma": Grey(_BT601),
    # MATLAB's rgb2gray inverts the NTSC matrix, which gives these digits.
    "luma8": Grey((0.298936021293775, 0.587043074451121, 0.114020904255103), rounded=True),
    "y601": Grey(_STUDIO, 16.0),
    "y601_8": Grey(_STUDIO, 16.0, rounded=True),
    "y709": Grey((0.2126, 0.7152, 0.0722)),
}
YIQ = (_BT601, (0.596, -0.274, -0.322), (0.211, -0.523, 0.312))
LMN = ((0.06, 0.63, 0.27), (0.30, 0.04, -0.35), (0.34, -0.60, 0.17))

_XYZ = (
    (0.4124564, 0.3575761, 0.1804375),
    (0.2126729, 0.7151522, 0.0721750),
    (0.0193339, 0.1191920, 0.9503041),
)
_D50 = (0.9642, 1.0, 0.8251)
_XYZ_D50 = tuple(
    (r / white, g / white, b / white) for (r, g, b), white in zip(_XYZ, _D50, strict=True)
)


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


def studio_ycbcr(rgb: Tensor) -> Tensor:
    """BT.601 with Y in 16..235, as MATLAB's ``rgb2ycbcr`` gives it before rounding."""
    return torch.cat([mix(rgb, (_STUDIO,)) + 16, mix(rgb, _STUDIO_CHROMA) + 128], 1)


def lab_d50(rgb: Tensor) -> Tensor:
    """CIELAB as SDSP computes it: sRGB over a D50 white, with no adaptation."""
    v = rgb / 255
    curved = (((v.clamp(min=0.04) + 0.055) / 1.055).log() * 2.4).exp()
    t = mix(torch.where(v <= 0.04045, v / 12.92, curved), _XYZ_D50)
    f = torch.where(t > 0.008856, (t.clamp(min=0.008).log() / 3).exp(), (903.3 * t + 16) / 116)
    fx, fy, fz = f.split(1, 1)
    return torch.cat([116 * fy - 16, 500 * (fx - fy), 200 * (fy - fz)], 1)
