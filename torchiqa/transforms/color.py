"""Colour spaces, on levels from 0 to 255."""

import torch
from torch import Tensor

from torchiqa.core.fusion import on_pixels
from torchiqa.core.inputs import hdr
from torchiqa.core.inputs.color import BT601, GREYS, STUDIO, mix, require_color

__all__ = ["GREYS", "LMN", "YIQ", "lab_d50", "mix", "mixed", "require_color", "studio_ycbcr"]

mixed = on_pixels(mix)

_STUDIO_CHROMA = (
    (-37.797 / 255, -74.203 / 255, 112 / 255),
    (112 / 255, -93.786 / 255, -18.214 / 255),
)
YIQ = (BT601, (0.596, -0.274, -0.322), (0.211, -0.523, 0.312))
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


def studio_ycbcr(rgb: Tensor) -> Tensor:
    """BT.601 with Y in 16..235, as MATLAB's ``rgb2ycbcr`` gives it before rounding."""
    return torch.cat([mix(rgb, (STUDIO,)) + 16, mix(rgb, _STUDIO_CHROMA) + 128], 1)


@on_pixels
def lab_d50(rgb: Tensor) -> Tensor:
    """CIELAB as SDSP computes it: sRGB over a D50 white, with no adaptation."""
    t = mix(hdr.linear(rgb), _XYZ_D50)
    f = torch.where(t > 0.008856, hdr.cube_root(t, 0.008), (903.3 * t + 16) / 116)
    fx, fy, fz = f.split(1, 1)
    return torch.cat([116 * fy - 16, 500 * (fx - fy), 200 * (fy - fz)], 1)
