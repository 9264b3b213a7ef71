"""SDSP saliency (Zhang, Gu and Li 2013), as VSI computes it."""

import torch
from torch import Tensor

from torchiqa.core import devices, filters, safe
from torchiqa.core.cache import cached
from torchiqa.core.fusion import each, on_pixels
from torchiqa.core.inputs.pair import Pair, Picture
from torchiqa.core.part import Part
from torchiqa.transforms import color, frequency, selection
from torchiqa.transforms.resize import resize_each

SIDE = 256
_LEAST_CONTRAST = 1e-3
"""In CIELAB. Less is rounding noise, which on a flat image would be stretched to [0, 1]."""


@cached
def _priors(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The band-pass filter on a half spectrum, and the preference for the centre."""
    radius, _ = frequency.polar(SIDE, SIDE, "kovesi", device)
    band = frequency.without_mean(frequency.log_gaussian(radius, 1 / 0.021, 1.34) * (radius <= 0.5))
    near = (-((torch.arange(SIDE, dtype=dtype, device=device) - 127) / 145).square()).exp()
    return band[:, : SIDE // 2 + 1].to(dtype), (near[:, None] * near)[None, None]


@on_pixels
def _product(lab: Tensor, passed: Tensor, centre: Tensor, low: Tensor, high: Tensor) -> Tensor:
    gain = selection.unit_gain(low, high)
    contrast = safe.denoised(safe.sqrt(passed.square().sum(1, keepdim=True)), _LEAST_CONTRAST)
    # exp is slow far below 0, where it is 0 in any case.
    warmth = (((lab[:, 1:] - low) * gain).square().sum(1, keepdim=True) / 0.001**2).clamp(max=40)
    return contrast * centre * (1 - (-warmth).exp())


def _passed(lab: Tensor, band: Tensor) -> Tensor:
    parts = [torch.fft.irfft2(torch.fft.rfft2(t) * band) for t in devices.pieces(lab)]
    return torch.cat(parts) if len(parts) > 1 else parts[0]


def _shrunk(full: Tensor, factor: int) -> Tensor:
    """Shrinking is linear, so the stretch to [0, 1] can follow it."""
    low, gain = selection.stretch(full)
    shrunk, covered = (
        Picture(t, t.dtype).shrunk("channels", factor, "zeros").data
        for t in (full, full.new_ones(1, 1, 1, full.shape[3]).expand_as(full[:1]))
    )
    return (shrunk - low * covered) * gain


def _saliencies(pictures: list[Picture], factor: int) -> list[Tensor]:
    size, count = pictures[0].data.shape[2:], len(pictures)
    square = [(SIDE, SIDE)] * count
    labs = each(
        color.lab_d50, pictures if size == square[0] else resize_each(pictures, square, "bilinear")
    )
    band, centre = _priors(labs[0].dtype, labs[0].device)
    passed = [_passed(lab, band) for lab in filters.centred(labs)]
    ends = zip(*(selection.extremes(lab.narrow(1, 1, 2)) for lab in labs), strict=True)
    products = each(_product, labs, passed, [centre] * count, *ends)
    full = resize_each(products, [size] * count, "bilinear")
    if factor > 1:
        return [_shrunk(t, factor) for t in full]
    return each(selection.stretched, full, *zip(*map(selection.extremes, full), strict=True))


class SDSP(Part):
    """Saliency from band-pass contrast, warm colour and nearness to the centre, from 0 to 1."""

    def forward(self, rgb: Tensor) -> Tensor:
        return _saliencies([Picture(rgb, rgb.dtype)], 1)[0]


def saliencies(pair: Pair, factor: int) -> tuple[Tensor, Tensor]:
    """Of both pictures, shrunk by ``factor``; computed once for the map and its weights."""
    return pair.both(("sdsp", factor), lambda pictures: _saliencies(pictures, factor))
