"""Spectral residual saliency (Hou and Zhang 2007), as SR-SIM computes it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchiqa.core import filters
from torchiqa.core.fusion import on_pixels
from torchiqa.core.picture import Pair
from torchiqa.transforms import selection
from torchiqa.transforms.resize import rescale, resize

_LEAST_POWER = 1e-6
"""Keeps the logarithm finite where a spectrum has exact zeros, and hides rounding noise there."""
_LOCAL = filters.separable(filters.box(3))
_SMOOTH = filters.separable(filters.gaussian(10, 3.8))


@on_pixels
def _flattening(real: Tensor, imaginary: Tensor, correlate: Callable) -> Tensor:
    power = (real.square() + imaginary.square()).clamp(min=_LEAST_POWER)
    return (-correlate(power.log() / 2, _LOCAL, "replicate")).exp()


@on_pixels
def _smoothed_power(real: Tensor, imaginary: Tensor, correlate: Callable) -> Tensor:
    return correlate(real.square() + imaginary.square(), _SMOOTH, "zeros")


class SpectralResidual(nn.Module):
    """What remains of (N, 1, H, W) levels when their spectrum's trend is removed; about 0 to 1."""

    def forward(self, x: Tensor, correlate: Callable = filters.correlate) -> Tensor:
        def on_parts(formula: Any, planes: Tensor) -> Tensor:
            formula = formula if correlate is filters.correlate else formula.__wrapped__
            return formula(*torch.view_as_real(planes).unbind(-1), correlate=correlate)

        spectrum = torch.fft.fft2(rescale(x, 4))
        rest = torch.fft.ifft2(spectrum * on_parts(_flattening, spectrum))
        saliency = on_parts(_smoothed_power, rest)
        saliency = selection.stretched(saliency, *selection.extremes(saliency))
        return resize(saliency, (x.shape[-2], x.shape[-1]), "bicubic")


_MODULE = SpectralResidual()


def saliencies(pair: Pair, factor: int) -> tuple[Tensor, Tensor]:
    return pair.each(("sr", factor), lambda p: _MODULE(pair.grey(p, factor, "zeros")))
