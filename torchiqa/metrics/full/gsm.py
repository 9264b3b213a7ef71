"""The gradient similarity metric."""

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class GSM(Pooled):
    """The mean of ``maps.GSM`` (Liu, Lin and Narwaria 2012). The loss is ``1 - GSM``.

    >>> import torch
    >>> image = torch.rand(1, 3, 64, 64)
    >>> GSM()(image, image)
    tensor([1.])
    """

    name = "gsm"
    parts = (maps.GSM, pooling.Mean)
    about = About(
        "Liu et al. 2012",
        "0 to 1",
        verified="properties only",
        caveat="our reading of a closed program",
    )
