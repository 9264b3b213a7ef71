"""SDSP saliency (Zhang, Gu and Li 2013), as VSI computes it."""

import torch
from torch import Tensor, nn

from torchiqa.core import fusion, safe
from torchiqa.core.cache import cached
from torchiqa.core.fusion import on_pixels
from torchiqa.core.picture import Pair, Picture
from torchiqa.core.tracing import is_eager
from torchiqa.transforms import color, frequency, selection
from torchiqa.transforms.resize import resize

SIDE = 256


@cached
def _priors(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The band-pass filter on a half spectrum, and the preference for the centre."""
    radius, _ = frequency.polar(SIDE, SIDE, "kovesi", device)
    band = frequency.without_mean(frequency.log_gaussian(radius, 1 / 0.021, 1.34) * (radius <= 0.5))
    near = (-((torch.arange(SIDE, dtype=dtype, device=device) - 127) / 145).square()).exp()
    return band[:, : SIDE // 2 + 1].to(dtype), (near[:, None] * near)[None, None]


@on_pixels
def _product(lab: Tensor, passed: Tensor, centre: Tensor, low: Tensor, gain: Tensor) -> Tensor:
    contrast = safe.sqrt(passed.square().sum(1, keepdim=True))
    # exp is slow far below 0, where it is 0 in any case.
    warmth = (((lab[:, 1:] - low) * gain).square().sum(1, keepdim=True) / 0.001**2).clamp(max=40)
    return contrast * centre * (1 - (-warmth).exp())


def _saliency(picture: Picture, factor: int) -> Tensor:
    small = resize(picture, (SIDE, SIDE), "bilinear")
    lab = color.lab_d50(small)
    band, centre = _priors(lab.dtype, lab.device)
    parts = lab.split(1) if lab.is_cpu and is_eager() else [lab]  # One image stays in cache.
    passed = torch.cat(
        [torch.fft.irfft2(torch.fft.rfft2(t - t[..., :1, :1].detach()) * band) for t in parts]
    )
    stretching = selection.stretch(lab[:, 1:])
    product = _product(lab, passed, centre, *stretching)
    full = resize(product, picture.data.shape[2:], "bilinear")
    # Shrinking is linear, so the stretch to [0, 1] can follow it.
    low, gain = selection.stretch(full)
    shrunk, covered = (
        Picture(t, t.dtype).shrunk("channels", factor, "zeros").data
        for t in (full, full.new_ones(1, 1, 1, full.shape[3]).expand_as(full[:1]))
    )
    return (shrunk - low * covered) * gain


class SDSP(nn.Module):
    """Saliency from band-pass contrast, warm colour and nearness to the centre, from 0 to 1."""

    def forward(self, rgb: Tensor, backend: str | None = None) -> Tensor:
        with fusion.using(backend or fusion.state.backend):
            return _saliency(Picture(rgb, rgb.dtype), 1)


def saliencies(pair: Pair, factor: int) -> tuple[Tensor, Tensor]:
    """Of both pictures, shrunk by ``factor``; computed once for the map and its weights."""
    return pair.each(("sdsp", factor), lambda picture: _saliency(picture, factor))
