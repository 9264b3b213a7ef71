"""The discrete wavelet transform, on PyWavelets' taps.

pytorch-wavelets 1.3.0 imports ``pkg_resources``, which current setuptools no longer has, so it
cannot be a dependency. These modules have the interface of its ``DWTForward`` and ``DWTInverse``.
"""

import torch
from torch import Tensor, nn

from torchiqa.core import checks
from torchiqa.transforms import filters


def wavelet_taps(wave: str) -> tuple[filters.Taps, filters.Taps]:
    """The low-pass and high-pass analysis taps, in the order for correlation."""
    if wave == "db2":  # ADM's, which so runs where PyWavelets is missing.
        a, b, c, d = ((n + k * 3**0.5) / 32**0.5 for n, k in ((1, 1), (3, 1), (3, -1), (1, -1)))
        return (a, b, c, d), (d, -c, b, -a)
    import pywt

    wavelet = pywt.Wavelet(wave)
    return tuple(wavelet.dec_lo[::-1]), tuple(wavelet.dec_hi[::-1])


class DWT(nn.Module):
    """``J`` levels: (approximation, [details (N, C, 3, h, w), finest first]).

    The three bands are PyWavelets' cH, cV and cD.

    >>> low, details = DWT(J=2)(torch.rand(1, 1, 20, 13))
    >>> tuple(low.shape), tuple(details[0].shape)
    ((1, 1, 5, 4), (1, 1, 3, 10, 7))
    """

    def __init__(self, J: int = 4, wave: str = "db2", mode: str = "periodization") -> None:
        super().__init__()
        self.levels = checks.require_integer("J", J, 1)
        self.mode = checks.require_choice("mode", mode, ("periodization", "symmetric"))
        self.low, self.high = wavelet_taps(wave)

    def _split(self, x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        size = len(self.low)
        if self.mode == "symmetric":
            x = filters.pad_axis(x, dim, (size - 2, size - 1), "symmetric")
        else:
            x = filters.pad_axis(x, dim, (0, x.shape[dim] % 2), "replicate")
            x = filters.pad_axis(x, dim, (size // 2 - 1, size // 2 - 1), "circular")
        return filters.correlate_axis(x, self.low, dim, 2), filters.correlate_axis(
            x, self.high, dim, 2
        )

    def forward(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        details = []
        for _ in range(self.levels):
            low, high = self._split(x, -2)
            (x, vertical), (horizontal, diagonal) = self._split(low, -1), self._split(high, -1)
            details.append(torch.stack([horizontal, vertical, diagonal], 2))
        return x, details


class InverseDWT(nn.Module):
    """Undoes ``DWT`` for an orthogonal wavelet in periodization mode.

    An odd side comes back one longer, unless ``size`` gives the original.
    """

    def __init__(self, wave: str = "db2") -> None:
        super().__init__()
        self.low, self.high = wavelet_taps(wave)

    def _merge(self, low: Tensor, high: Tensor, dim: int) -> Tensor:
        parts = []
        for band, taps in ((low, self.low), (high, self.high)):
            stuffed = torch.stack([band, torch.zeros_like(band)], dim).flatten(dim - 1, dim)
            padded = filters.pad_axis(
                stuffed, dim, (len(taps) // 2, len(taps) // 2 - 1), "circular"
            )
            parts.append(filters.correlate_axis(padded, taps[::-1], dim))
        return parts[0] + parts[1]

    def forward(
        self, coefficients: tuple[Tensor, list[Tensor]], size: tuple[int, ...] | None = None
    ) -> Tensor:
        x, details = coefficients
        for bands in reversed(details):
            horizontal, vertical, diagonal = bands.unbind(2)
            x = x[..., : bands.shape[-2], : bands.shape[-1]]
            x = self._merge(self._merge(x, vertical, -1), self._merge(horizontal, diagonal, -1), -2)
        return x if size is None else x[..., : size[0], : size[1]]


# The CDF 9/7 analysis taps of VSNR and IGM, from the centre outwards.
_LOW = (0.85269867900889, 0.37740285561283, -0.11062440441844, -0.02384946501956, 0.03782845550726)
_HIGH = (-0.78848561640558, 0.41809227322162, 0.04068941760916, -0.06453888262870)
CDF_LOW, CDF_HIGH = _LOW[:0:-1] + _LOW, _HIGH[:0:-1] + _HIGH
