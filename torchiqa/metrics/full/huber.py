"""Huber's loss."""

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class Huber(Pooled):
    r"""Half the squared error while it is small, and a line beyond, so that outliers count less.

    It misses structure and visibility, as ``mse`` does.

    $$\operatorname{mean}\, c \left(|x - y| - \tfrac{c}{2}\right), \quad c = \min(|x - y|, \delta)$$

    It is torch's ``huber_loss`` with the same δ. torch's default of 1 would never leave the square
    on [0, 1], so ours is 5% of the range. A recipe takes errors and δ as shares of the range.

    >>> import torch
    >>> Huber(delta=0.1)(torch.full((1, 3, 8, 8), 0.5), torch.zeros(1, 3, 8, 8))
    tensor([0.0450])
    """

    name = "huber"
    parts = (maps.Huber, pooling.Mean)
    higher_is_better = False
    about = About("Huber 1964", "0 to L²/2", verified="a peer (torch)")
    citation = "doi:10.1214/aoms/1177703732"
