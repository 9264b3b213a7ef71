"""The gradient similarity index."""

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class GSIM(Pooled):
    """The mean of ``maps.GSIM``, as in Gu et al. (2016). The loss is ``1 - GSIM``.

    >>> import torch
    >>> image = torch.rand(1, 3, 64, 64)
    >>> GSIM()(image, image)
    tensor([1.])
    """

    name = "gsim"
    parts = (maps.GSIM, pooling.Mean)
    about = About("Gu et al. 2016", "0 to 1", verified="authors' values")
