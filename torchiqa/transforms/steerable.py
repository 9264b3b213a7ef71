"""Simoncelli's steerable pyramid, filtered in frequency."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchiqa.core import devices
from torchiqa.core.cache import cached
from torchiqa.core.configured import Configured
from torchiqa.core.options import Option, whole


def _tabled(function: Callable[[Tensor], Tensor], x: Tensor, step: float) -> Tensor:
    """Linear interpolation in a table, as the authors' toolbox does; it moves Wang05 by 5e-3."""
    below = (x / step).floor()
    return torch.lerp(function(below * step), function((below + 1) * step), x / step - below)


def _high(t: Tensor) -> Tensor:
    return _tabled(lambda s: (math.pi / 2 * s).cos(), t.clamp(-1, 0), 1 / 256)


def _low(t: Tensor) -> Tensor:
    return _tabled(lambda s: -(math.pi / 2 * s).sin(), t.clamp(-1, 0), 1 / 256)


def _middle(x: Tensor) -> Tensor:
    for dim in (-2, -1):
        kept = (x.shape[dim] + 1) // 2
        x = x.narrow(dim, x.shape[dim] // 2 - kept // 2, kept)
    return x


@cached
def _filters(
    levels: int, orientations: int, height: int, width: int, device: torch.device
) -> tuple[Tensor, ...]:
    """On centred spectra: the high-pass filter, then each level's (orientations, h, w)."""
    v, u = (
        (torch.arange(n, dtype=torch.float64, device=device) - n // 2) / (n / 2)
        for n in (height, width)
    )
    angle, radius = torch.atan2(v[:, None], u), torch.hypot(v[:, None], u)
    t = radius.clamp(min=2 / max(height, width)).log2()
    order = orientations - 1
    gain = 2**order * math.factorial(order) / math.sqrt(orientations * math.factorial(2 * order))
    found, low = [_high(t)], _low(t)
    for level in range(1, levels + 1):
        turns = torch.stack([angle - math.pi * o / orientations for o in range(orientations)])
        found.append(
            _tabled(lambda a: gain * a.cos() ** order, turns, math.pi / 1024)
            * low
            * _high(t + level)
        )
        t, angle = _middle(t), _middle(angle)
        low = _middle(low) * _low(t + level)
    return tuple(found)


class FrequencySteerablePyramid(Configured):
    """For (N, 1, H, W): the high-pass band, and each level's (N, orientations, h, w)."""

    levels = Option(3, whole(1, 16), "How many scales there are.")
    orientations = Option(4, whole(1, 16), "How many bands each has.")

    def forward(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        high, *oriented = _filters(
            self.levels, self.orientations, x.shape[-2], x.shape[-1], x.device
        )
        spectrum = torch.fft.fftshift(torch.fft.fft2(x - x[..., :1, :1].detach()), (-2, -1))

        def inverse(centred: Tensor) -> Tensor:
            return torch.fft.ifft2(torch.fft.ifftshift(centred, (-2, -1))).real

        top, bands = inverse(spectrum * high.to(x.dtype)), []
        for bank in oriented:
            turned = spectrum * (-1j) ** (self.orientations - 1)
            parts = (inverse(turned * some) for some in devices.pieces(bank.to(x.dtype)))
            bands.append(torch.cat([part.contiguous() for part in parts], 1))
            spectrum = _middle(spectrum)
        return top, bands
