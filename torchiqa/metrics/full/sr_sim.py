"""The spectral residual similarity."""

from torchiqa import pooling
from torchiqa.core.metric import About
from torchiqa.maps import features
from torchiqa.pooling.pooled import Pooled


class SRSIM(Pooled):
    """``S(V; 0.4) S(G; 225) ** 0.5`` weighted by the saliency V (Zhang and Li 2012).

    The loss is the weighted mean of ``1 - map``, with fixed weights that are nowhere 0.

    >>> import torch
    >>> image = torch.rand(1, 3, 64, 64)
    >>> SRSIM()(image, image)
    tensor([1.])
    """

    name = "sr_sim"
    parts = (features.SRSIM, pooling.ResidualWeighted)
    about = About("Zhang and Li 2012", "0 to 1", verified="authors' values")

    def recipe_share(self) -> float:
        """The saliency divides by the spectrum, so the gradient has rare spikes."""
        return 0.25
