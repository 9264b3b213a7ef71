"""Charbonnier's loss."""

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class Charbonnier(Pooled):
    """The mean of ``maps.Charbonnier``: L1 without its kink at 0. The loss is the score.

    >>> import torch
    >>> Charbonnier()(torch.full((1, 3, 8, 8), 0.5), torch.zeros(1, 3, 8, 8))
    tensor([0.4990])
    """

    name = "charbonnier"
    parts = (maps.Charbonnier, pooling.Mean)
    higher_is_better = False
    about = About("Charbonnier et al. 1994", "0 to L", verified="closed form")
