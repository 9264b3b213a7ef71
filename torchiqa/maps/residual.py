"""Spectral residual saliency (Hou and Zhang 2007), as SR-SIM computes it."""

import torch
from torch import Tensor, nn

from torchiqa.core import safe
from torchiqa.core.picture import Pair
from torchiqa.kernels import shrink
from torchiqa.kernels.filter import Correlator
from torchiqa.kernels.resize import rescaled, resized
from torchiqa.transforms import filters

_LEAST_POWER = 1e-6
"""Keeps the logarithm finite where a spectrum has exact zeros, and hides rounding noise there."""
_LOCAL = filters.separable(filters.box(3))
_SMOOTH = filters.separable(filters.gaussian(10, 3.8))


class SpectralResidual(nn.Module):
    """What remains of (N, 1, H, W) levels when their spectrum's trend is removed; about 0 to 1."""

    def forward(self, x: Tensor, correlate: filters.Correlate = filters.correlate) -> Tensor:
        backend = getattr(correlate, "backend", "portable")
        spectrum = torch.fft.fft2(rescaled(x, 4, backend))
        power = torch.view_as_real(spectrum).square().sum(-1).clamp(min=_LEAST_POWER)
        trend = correlate(power.log() / 2, _LOCAL, "replicate")
        saliency = torch.view_as_real(torch.fft.ifft2(spectrum * (-trend).exp())).square().sum(-1)
        size = (x.shape[-2], x.shape[-1])
        return resized(safe.unit(correlate(saliency, _SMOOTH, "zeros")), size, "bicubic", backend)


_MODULE = SpectralResidual()


def saliencies(pair: Pair, factor: int) -> tuple[Tensor, Tensor]:
    correlate = Correlator(pair.backend)
    return pair.each(
        ("sr", factor), lambda p: _MODULE(shrink.grey(pair, p, factor, "zeros"), correlate)
    )
