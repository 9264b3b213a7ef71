"""Spectral residual saliency (Hou and Zhang 2007), as SR-SIM computes it."""

from typing import Any

import torch
from torch import Tensor

from torchiqa.core import filters
from torchiqa.core.fusion import each, on_pixels
from torchiqa.core.inputs.pair import Pair
from torchiqa.core.part import Part
from torchiqa.transforms import selection
from torchiqa.transforms.resize import resize_each

_LEAST_POWER = 1e-6
"""Keeps the logarithm finite where a spectrum has exact zeros, and hides rounding noise there."""
_LOCAL = filters.separable(filters.box(3))
_SMOOTH = filters.separable(filters.gaussian(10, 3.8))


@on_pixels
def _flattening(real: Tensor, imaginary: Tensor) -> Tensor:
    power = (real.square() + imaginary.square()).clamp(min=_LEAST_POWER)
    return (-filters.correlate(power.log() / 2, _LOCAL, "replicate")).exp()


@on_pixels
def _smoothed_power(real: Tensor, imaginary: Tensor) -> Tensor:
    return filters.correlate(real.square() + imaginary.square(), _SMOOTH, "zeros")


def _saliencies(greys: list[Tensor]) -> list[Tensor]:
    def on_parts(formula: Any, planes: list[Tensor]) -> list[Tensor]:
        parts = [torch.view_as_real(t).unbind(-1) for t in planes]
        return each(formula, *zip(*parts, strict=True))

    sizes = [x.shape[2:] for x in greys]
    quarters = [[-(-side // 4) for side in size] for size in sizes]
    spectra = [torch.fft.fft2(x) for x in resize_each(greys, quarters, "bicubic", 1 / 4)]
    gains = on_parts(_flattening, spectra)
    rest = [torch.fft.ifft2(spectrum * gain) for spectrum, gain in zip(spectra, gains, strict=True)]
    found = on_parts(_smoothed_power, rest)
    found = each(selection.stretched, found, *zip(*map(selection.extremes, found), strict=True))
    return resize_each(found, sizes, "bicubic")


class SpectralResidual(Part):
    """What remains of (N, 1, H, W) levels when their spectrum's trend is removed; about 0 to 1."""

    def forward(self, x: Tensor) -> Tensor:
        return _saliencies([x])[0]


def saliencies(pair: Pair, factor: int) -> tuple[Tensor, Tensor]:
    return pair.on_greys(("sr", factor), _saliencies, factor, "zeros")
