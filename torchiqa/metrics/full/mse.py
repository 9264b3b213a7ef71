"""The mean squared error."""

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class MSE(Pooled):
    r"""The mean squared difference between the pixels, in the reference's units.

    It misses where an error lies and how visible it is: a slight shift can cost more than a heavy
    blur.

    $$\operatorname{mean}\,(x - y)^2$$

    >>> import torch
    >>> MSE()(torch.full((1, 3, 8, 8), 0.5), torch.zeros(1, 3, 8, 8))
    tensor([0.2500])
    """

    name = "mse"
    parts = (maps.SE, pooling.Mean)
    higher_is_better = False
    about = About("", "0 to L²", verified="closed form")
