"""The spectral residual similarity."""

from torch import Tensor

from torchiqa import pooling
from torchiqa.core import private
from torchiqa.core.metric import About
from torchiqa.core.picture import Pair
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
    recipe_form = "with fixed saliency"

    def recipe_loss(self, pair: Pair) -> Tensor:
        """The saliency divides by the spectrum, so its gradient has spikes that upset training."""
        source = self.local_map
        if type(source) is not features.SRSIM or private.is_observed(source):
            return self.loss(pair)
        factor = source.factor(pair)
        values = source.compute(pair, factor, True, fixed=True)
        return self.pooling.loss_of(source.located(values, pair, factor))
