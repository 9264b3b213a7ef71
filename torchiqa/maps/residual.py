"""Spectral residual saliency (Hou and Zhang 2007), as SR-SIM computes it."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchiqa.core import filters, safe
from torchiqa.core.picture import Pair
from torchiqa.transforms.resize import rescale, resize

_LEAST_POWER = 1e-6
"""Keeps the logarithm finite where a spectrum has exact zeros, and hides rounding noise there."""
_LOCAL = filters.separable(filters.box(3))
_SMOOTH = filters.separable(filters.gaussian(10, 3.8))


class SpectralResidual(nn.Module):
    """What remains of (N, 1, H, W) levels when their spectrum's trend is removed; about 0 to 1."""

    def forward(self, x: Tensor, correlate: Callable = filters.correlate) -> Tensor:
        spectrum = torch.fft.fft2(rescale(x, 4))
        power = torch.view_as_real(spectrum).square().sum(-1).clamp(min=_LEAST_POWER)
        trend = correlate(power.log() / 2, _LOCAL, "replicate")
        saliency = torch.view_as_real(torch.fft.ifft2(spectrum * (-trend).exp())).square().sum(-1)
        size = (x.shape[-2], x.shape[-1])
        return resize(safe.unit(correlate(saliency, _SMOOTH, "zeros")), size, "bicubic")


_MODULE = SpectralResidual()


def saliencies(pair: Pair, factor: int) -> tuple[Tensor, Tensor]:
    return pair.each(("sr", factor), lambda p: _MODULE(pair.grey(p, factor, "zeros")))
