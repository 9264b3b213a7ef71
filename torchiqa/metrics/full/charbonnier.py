"""Charbonnier's loss."""

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class Charbonnier(Pooled):
    r"""``l1`` with its kink at 0 rounded off, as restoration networks often use it.

    It misses structure and visibility, as ``l1`` does.

    $$\operatorname{mean}\left(\sqrt{(x - y)^2 + \varepsilon^2} - \varepsilon\right)$$

    >>> import torch
    >>> Charbonnier()(torch.full((1, 3, 8, 8), 0.5), torch.zeros(1, 3, 8, 8))
    tensor([0.4990])
    """

    name = "charbonnier"
    parts = (maps.Charbonnier, pooling.Mean)
    higher_is_better = False
    about = About("Charbonnier et al. 1994", "0 to L", verified="closed form")
    citation = "doi:10.1109/ICIP.1994.413553"
