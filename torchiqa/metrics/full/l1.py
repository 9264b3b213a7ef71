"""The mean absolute error."""

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class L1(Pooled):
    r"""The mean absolute difference between the pixels, in the reference's units.

    It misses structure, as ``mse`` does, but a few large errors sway it less.

    $$\operatorname{mean}\,|x - y|$$

    >>> import torch
    >>> L1()(torch.full((1, 3, 8, 8), 0.5), torch.zeros(1, 3, 8, 8))
    tensor([0.5000])
    """

    name = "l1"
    parts = (maps.AE, pooling.Mean)
    higher_is_better = False
    about = About("", "0 to L", verified="closed form")
