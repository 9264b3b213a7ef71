"""The gradient similarity metric."""

from torchiqa import maps, pooling
from torchiqa.core.metric import LOW_SHARES, About
from torchiqa.pooling.pooled import Pooled


class GSM(Pooled):
    r"""How well the height of edges agrees, where strong edges hide an error. Brightness counts a
    little.

    It misses colour, and its scores crowd near 1.

    $$\operatorname{mean}\left((1 - p g)\, g + p g e\right)$$

    g is the similarity of edges, e that of brightness, and p is ``luminance``: see ``maps.GSM``.
    The loss is ``1 - GSM``.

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
    citation = "doi:10.1109/TIP.2011.2175935"

    def _recipe_shares(self) -> tuple[float, float]:
        return LOW_SHARES
