"""From code values to light, and from light to PU21's perceptually uniform values."""

from typing import Any

import torch
from torch import Tensor

from torchiqa.core import checks, safe
from torchiqa.core.fusion import on_pixels
from torchiqa.core.inputs import color

PQ = "pq"
PU_RANGE = 256.0
"""What PU21 gives for 100 cd/m², and a metric takes as its range. Brighter values exceed it."""
PU21 = {
    "pu21": (0.353487901, 0.3734658629, 8.277049286e-5, 0.9062562627, 0.09150303166, 0.9099517204,
             596.3148142),
    "pu21_banding": (1.070275272, 0.4088273932, 0.153224308, 0.2520326168, 1.063512885, 1.14115047,
                     521.4527484),
    "pu21_peaks": (1.043882782, 0.6459495343, 0.3194584211, 0.374025247, 1.114783422, 1.095360363,
                   384.9217577),
    "pu21_peaks_glare": (816.885024, 1479.463946, 0.001253215609, 0.9329636822, 0.06746643971,
                         1.573435413, 419.6006374),
}  # fmt: skip
"""Mantiuk and Azimi (2021, doi:10.1109/PCS50896.2021.9477471). The first is banding_glare."""
_LUMINANCE = (0.212656, 0.715158, 0.072186)


def require_peak(name: str, value: Any) -> Any:
    if value is None or str(value).lower() == PQ:
        return value and PQ
    return checks.require_positive(f"{name} (or pq)", value)


def linear(levels: Tensor) -> Tensor:
    """sRGB's levels as light on [0, 1]."""
    v = levels / 255
    curved = (((v.clamp(min=0.04) + 0.055) / 1.055).log() * 2.4).exp()
    return torch.where(v <= 0.04045, v / 12.92, curved)


@on_pixels
def linear_rgb(levels: Tensor) -> Tensor:
    """``linear``, with grey as three equal channels."""
    light = linear(levels)
    return light if levels.shape[1] == 3 else torch.cat([light] * 3, 1)


def cube_root(x: Tensor, least: float) -> Tensor:
    return (x.clamp(min=least).log() / 3).exp()


def from_pq(v: Tensor) -> Tensor:
    """SMPTE ST 2084, from [0, 1] to cd/m²."""
    e = safe.power(safe.clamp(v, 0, 1), 32 / 2523)
    return 10000 * safe.power((e - 107 / 128) / (2413 / 128 - 299 / 16 * e), 8192 / 1305)


@on_pixels
def encoded(levels: Tensor, encoding: str, peak: float | str, grey: bool) -> Tensor:
    """PU21's values, as levels. A ``grey`` is mixed from the light, before it is encoded."""
    light = from_pq(levels / 255) if isinstance(peak, str) else levels * (peak / 255)
    light = color.mix(light, (_LUMINANCE,)) if grey and levels.shape[1] > 1 else light
    a, b, c, inner, outer, base, gain = PU21[encoding]
    power = (safe.clamp(light, 0.005, 10000).log() * inner).exp()
    curve = (((a + b * power) / (1 + c * power)).log() * outer).exp()
    return ((curve - base) * (gain * 255 / PU_RANGE)).relu() + light * 0  # NaN stays NaN.
