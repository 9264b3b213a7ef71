"""SDSP saliency (Zhang, Gu and Li 2013), as VSI computes it."""

import torch
from torch import Tensor, nn

from torchiqa.core import safe
from torchiqa.core.cache import cached
from torchiqa.core.picture import Pair, Picture
from torchiqa.kernels import shrink
from torchiqa.transforms import color, frequency
from torchiqa.transforms.resize import resize

SIDE = 256


@cached
def _priors(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The band-pass filter on a half spectrum, and the preference for the centre."""
    radius, _ = frequency.polar(SIDE, SIDE, "kovesi", device)
    band = frequency.without_mean(frequency.log_gaussian(radius, 1 / 0.021, 1.34) * (radius <= 0.5))
    near = (-((torch.arange(SIDE, dtype=dtype, device=device) - 127) / 145).square()).exp()
    return band[:, : SIDE // 2 + 1].to(dtype), near[:, None] * near


class SDSP(nn.Module):
    """Saliency from band-pass contrast, warm colour and nearness to the centre, from 0 to 1."""

    def forward(self, rgb: Tensor) -> Tensor:
        lab = color.lab_d50(resize(rgb, (SIDE, SIDE), "bilinear"))
        band, centre = _priors(rgb.dtype, rgb.device)
        passed = torch.fft.irfft2(torch.fft.rfft2(lab - lab[..., :1, :1].detach()) * band)
        contrast = safe.sqrt(passed.square().sum(1, keepdim=True))
        # exp is slow far below 0, where it is 0 in any case.
        warmth = (safe.unit(lab[:, 1:]).square().sum(1, keepdim=True) / 0.001**2).clamp(max=40)
        saliency = contrast * centre * (1 - (-warmth).exp())
        return safe.unit(resize(saliency, (rgb.shape[-2], rgb.shape[-1]), "bilinear"))


_MODULE = SDSP()


def saliencies(pair: Pair, factor: int) -> tuple[Tensor, Tensor]:
    """Of both pictures, shrunk by ``factor``; computed once for the map and its weights."""

    def work(picture: Picture) -> Tensor:
        saliency = Picture(_MODULE(picture.levels()), picture.dtype)
        return shrink.planes(saliency, "channels", pair.backend, factor, "zeros").data

    return pair.each(("sdsp", factor), work)
