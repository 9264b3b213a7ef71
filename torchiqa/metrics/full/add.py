"""SSIM and GSIM under ADD pooling."""

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class ADDSSIM(Pooled):
    """``maps.SSIM`` under ``pooling.ADD``, which has the formula and the loss (Gu et al. 2016).

    >>> import torch
    >>> image = torch.rand(1, 3, 176, 176)
    >>> ADDSSIM()(image, image)
    tensor([1.])
    """

    name = "add_ssim"
    parts = (maps.SSIM, pooling.ADD)
    about = About(
        "Gu et al. 2016",
        "0 to about 1",
        verified="properties and ratings",
        caveat="three constants are our estimates",
    )


class ADDGSIM(Pooled):
    """``maps.GSIM`` under ``pooling.ADD``, which has the formula and the loss (Gu et al. 2016).

    >>> import torch
    >>> image = torch.rand(1, 3, 176, 176)
    >>> ADDGSIM()(image, image)
    tensor([1.])
    """

    name = "add_gsim"
    parts = (maps.GSIM, pooling.ADD)
    about = About(
        "Gu et al. 2016",
        "0 to about 1",
        verified="properties and ratings",
        caveat="three constants are our estimates",
    )
