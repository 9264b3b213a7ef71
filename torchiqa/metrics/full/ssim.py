"""The structural similarity index."""

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class SSIM(Pooled):
    """The mean of ``maps.SSIM``, which has the formula and options. The loss is ``1 - SSIM``.

    ``preset="paper"`` gives the numbers of the authors' ssim.m.

    >>> import torch
    >>> image = torch.rand(2, 3, 32, 32)
    >>> SSIM()(image, image)
    tensor([1., 1.])
    """

    name = "ssim"
    parts = (maps.SSIM, pooling.Mean)
    about = About("Wang et al. 2004", "-1 to 1", verified="authors' values")
