"""The mean squared error."""

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class MSE(Pooled):
    """``mean((distorted - reference)²)``, in the units of the reference. The loss is the score.

    >>> import torch
    >>> MSE()(torch.full((1, 3, 8, 8), 0.5), torch.zeros(1, 3, 8, 8))
    tensor([0.2500])
    """

    name = "mse"
    parts = (maps.SE, pooling.Mean)
    higher_is_better = False
    about = About("", "0 to L²", verified="closed form")
