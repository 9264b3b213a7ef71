"""Frequency grids, log-Gabor filters and the contrast sensitivity function."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchiqa.core import devices, filters
from torchiqa.core.cache import cached
from torchiqa.core.part import Part, stored


def axis(length: int, grid: str, device: torch.device) -> Tensor:
    """Cycles per pixel at each bin of an unshifted DFT. The grids differ only for odd lengths.

    ``"kovesi"`` reaches ±0.5 at the ends. ``"shifted"`` is half a bin off, as in NQM and MAD.
    """
    steps = torch.arange(length, dtype=torch.float64, device=device)
    if grid == "shifted":
        return ((steps - length / 2) / length).roll(length // 2)
    return ((steps - length // 2) / max(length - length % 2, 1)).roll(-(length // 2))


def polar(height: int, width: int, grid: str, device: torch.device) -> tuple[Tensor, Tensor]:
    v, u = axis(height, grid, device)[:, None], axis(width, grid, device)
    return torch.hypot(u, v), torch.atan2(-v, u)


def without_mean(filters: Tensor) -> Tensor:
    filters[..., 0, 0] = 0
    return filters


def log_gaussian(radius: Tensor, wavelength: float, width: float) -> Tensor:
    return (-(radius.clamp(min=1e-30) * wavelength).log().square() / (2 * width**2)).exp()


@stored
class Bank(NamedTuple):
    """Log-Gabor filters at four orientations. ``spread`` is their angular deviation."""

    wavelengths: tuple[float, ...]
    spread: float
    grid: str = "kovesi"
    lowpass: bool = False


_BANDWIDTH = math.log(0.55)


@cached
def log_gabor(
    bank: Bank, height: int, width: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """(orientations, scales, height, width)."""
    radius, angle = polar(height, width, bank.grid, device)
    radial = torch.stack([log_gaussian(radius, length, _BANDWIDTH) for length in bank.wavelengths])
    if bank.lowpass:
        radial = radial / (1 + (radius / 0.45) ** 30)
    turns = torch.stack([angle - o * math.pi / 4 for o in range(4)])
    angular = (-torch.atan2(turns.sin(), turns.cos()).square() / (2 * bank.spread**2)).exp()
    return without_mean(angular[:, None].to(dtype) * radial.to(dtype))


def spectrum(x: Tensor) -> Tensor:
    """The DFT, for filters that pass no mean. A flat image gives exactly 0."""
    return torch.fft.fft2(x - x[..., :1, :1].detach())


KOVESI = Bank((6, 12, 24, 48), math.pi / 4.8, lowpass=True)
"""The bank of phase congruency, as FSIM has it."""


class LogGabor(Part):
    """Complex responses of (N, 1, H, W) images: (N, orientations, scales, H, W).

    One ``orientation`` alone takes a quarter of the memory, and gives (N, scales, H, W).

    Args:
        bank: The filters' wavelengths and spread. By default, those of FSIM.
    """

    def __init__(self, bank: Bank = KOVESI) -> None:
        super().__init__()
        self.bank = bank

    def filters(self, x: Tensor) -> Tensor:
        return log_gabor(self.bank, x.shape[-2], x.shape[-1], x.dtype, x.device)

    def forward(self, x: Tensor, orientation: int | None = None) -> Tensor:
        if orientation is None:
            return torch.fft.ifft2(spectrum(x)[:, None] * self.filters(x))
        return torch.fft.ifft2(spectrum(x) * self.filters(x)[orientation])


@cached
def _octaves(height: int, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Peli's cosine-log filters: a low-pass and five octaves, in cycles per image."""
    v, u = (axis(n, "shifted", device) * n for n in (height, width))
    r = torch.hypot(v[:, None], u)
    low = (0.5 - 0.5 * (math.pi * (r + 2).log2()).cos()) * (r <= 2)
    offsets = [(r.clamp(min=1e-9).log2() - k).clamp(-1, 1) for k in range(1, 6)]
    bank = torch.stack([low, *(0.5 + 0.5 * (math.pi * offset).cos() for offset in offsets)])
    return _for_real_part(bank).to(dtype)


def _for_real_part(filters: Tensor) -> Tensor:
    """The half spectrum that gives the real part of these real filters' response."""
    mirrored = filters.flip(-2, -1).roll((1, 1), (-2, -1))
    return ((filters + mirrored) / 2)[..., : filters.shape[-1] // 2 + 1]


class Octaves(Part):
    """Those six bands of (N, 1, H, W) images: (N, 6, H, W)."""

    def forward(self, x: Tensor) -> Tensor:
        bank = _octaves(x.shape[2], x.shape[3], x.dtype, x.device)
        half = torch.fft.rfft2(x)
        bands = [torch.fft.irfft2(half * some, x.shape[2:]) for some in devices.pieces(bank)]
        return torch.cat(bands, 1) if len(bands) > 1 else bands[0]


@cached
def _steered(height: int, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Eight one-sided filters of the fourth octave, on the lowest eighth of a centred spectrum."""
    v, u = (
        (torch.arange(m := -(-n // 8), dtype=torch.float64, device=device) - m // 2) / (n / 2)
        for n in (height, width)
    )
    octave = (torch.hypot(v[:, None], u).clamp(min=1e-9).log2() + 4).clamp(-1, 1)
    turns = torch.stack([torch.atan2(v[:, None], u) - math.pi * k / 8 for k in range(8)])
    return ((math.pi / 2 * octave).cos() * turns.cos().relu() ** 7 / (height * width)).to(dtype)


class CoarseBands(Part):
    """The coarsest bands of a complex steerable pyramid of four levels: (N, 8, H / 8, W / 8).

    Their phase has a ramp, which is the same for every image.
    """

    def forward(self, x: Tensor) -> Tensor:
        bank = _steered(x.shape[2], x.shape[3], x.dtype, x.device)
        (tall, wide), half = bank.shape[1:], torch.fft.rfft(filters.centred([x])[0])
        low = [half[..., 1 : wide // 2 + 1].flip(3).conj(), half[..., : (wide + 1) // 2]]
        whole = torch.fft.fft(torch.cat(low, 3), dim=2)
        kept = torch.cat([whole[:, :, x.shape[2] - tall // 2 :], whole[:, :, : (tall + 1) // 2]], 2)
        return torch.fft.ifft2(kept * bank, norm="forward")


@cached
def dct_matrix(side: int, device: torch.device) -> Tensor:
    """The orthonormal DCT-II of square blocks that are flattened by rows, in float64."""
    steps = torch.arange(side, dtype=torch.float64, device=device)
    waves = (math.pi / side * steps[:, None] * (steps + 0.5)).cos()
    waves = waves / waves.square().sum(1, keepdim=True).sqrt()
    return torch.kron(waves, waves)


def sensitivity(f: Any) -> Any:
    """Mannos and Sakrison's curve, at ``f`` cycles per degree: a tensor or a number."""
    fall = -((0.114 * f) ** 1.1)
    return 2.6 * (0.0192 + 0.114 * f) * (fall.exp() if isinstance(f, Tensor) else math.exp(fall))


@cached
def sensitivity_weights(
    height: int, width: int, step: float, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """The curve, flat below its peak, on an unshifted DFT with ``step`` cycles a degree per bin."""
    v, u = (
        torch.arange(n, dtype=torch.float64, device=device) - (n - 1) / 2 for n in (height, width)
    )
    v = v[:, None]
    f = step * torch.hypot(u, v) / (0.85 + 0.15 * (4 * torch.atan2(v, u)).cos())
    return torch.fft.ifftshift(torch.where(f < 7.8909, 0.9809, sensitivity(f))).to(dtype)
