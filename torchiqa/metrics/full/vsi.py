"""The visual saliency-induced index."""

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class VSI(Pooled):
    """``maps.VSI`` weighted by SDSP saliency (Zhang, Shen and Li 2014).

    The loss is the weighted mean of ``1 - map``, with fixed weights that are nowhere 0.

    >>> import torch
    >>> image = torch.rand(1, 3, 64, 64)
    >>> VSI()(image, image)
    tensor([1.])
    """

    name = "vsi"
    parts = (maps.VSI, pooling.SaliencyWeighted)
    about = About("Zhang et al. 2014", "0 to 1", verified="authors' values")
