"""The structural similarity index."""

from functools import partial

import torch

from torchiqa import maps, pooling
from torchiqa.core import filters
from torchiqa.core.frames import OnFrames, Planes
from torchiqa.core.inputs.pair import Images, unwrapped
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


def ffmpeg_ssim(distorted: Images, reference: Images, peak: float) -> torch.Tensor:
    """Flat 8×8 windows at a step of 4, unbiased variances, and a 64th of the first constant."""
    x, y = unwrapped(distorted).float(), unwrapped(reference).float()
    if min(x.shape[2:]) < 8:
        raise ValueError("ffmpeg's SSIM needs planes of at least 8×8. Leave out the preset.")
    total, gap = (x + y) / peak - 1, (x - y) / peak
    terms = torch.cat([total, gap, total.square(), gap.square()], 1)
    means = filters.correlate(terms, filters.separable(filters.box(8)), "valid", 4)
    total, gap, power, error = means.unbind(1)
    common, apart = ((p - m.square()) * 64 / 63 for p, m in ((power, total), (error, gap)))
    light = 1 - 2 * gap.square() / ((total + 1).square() + gap.square() + 2e-4 / 64)
    return (light * (1 - 2 * apart / (common + apart + 18e-4))).mean((1, 2))


class SSIM(Pooled):
    r"""Structural similarity: how well brightness, contrast and pattern agree in each small window.

    It misses the viewing distance, for it works at one scale. It forgives blur, and barely sees the
    border.

    $$
    \operatorname{mean} \frac{(2 \mu_x \mu_y + C_1)(2 \sigma_{xy} + C_2)}{(\mu_x^2 + \mu_y^2 +
    C_1)(\sigma_x^2 + \sigma_y^2 + C_2)}
    $$

    μ and σ are the window's means and deviations, and ``C = (k L)²`` for the range L. The loss is
    ``1 - SSIM``. ``preset="paper"`` gives the numbers of the authors' ssim.m.

    >>> import torch
    >>> image = torch.rand(2, 3, 32, 32)
    >>> SSIM()(image, image)
    tensor([1., 1.])
    """

    name = "ssim"
    parts = (maps.SSIM, pooling.Mean)
    about = About("Wang et al. 2004", "-1 to 1", verified="authors' values")
    citation = "doi:10.1109/TIP.2003.819861"

    def _on_frames(self, planes: Planes) -> OnFrames:
        found = self._on_each_plane(planes)
        if found.takes != "each" or planes.tool is None:
            return found
        if planes.tool == "ffmpeg":
            return found._replace(measure=partial(ffmpeg_ssim, peak=planes.peak))
        return found._replace(measure=SSIM(downsample="auto", data_range=planes.peak))
