"""The mean absolute error."""

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class L1(Pooled):
    """``mean(|distorted - reference|)``, in the units of the reference. The loss is the score.

    >>> import torch
    >>> L1()(torch.full((1, 3, 8, 8), 0.5), torch.zeros(1, 3, 8, 8))
    tensor([0.5000])
    """

    name = "l1"
    parts = (maps.AE, pooling.Mean)
    higher_is_better = False
    about = About("", "0 to L", verified="closed form")
