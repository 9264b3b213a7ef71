"""The local pattern statistics index (Wu, Wang and Li 2015), in an unverified reading."""

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.inputs.pair import PEAK, Pair
from torchiqa.core.metric import About
from torchiqa.models.learned import Modelled
from torchiqa.transforms import mixture


def peak_statistic(x: Tensor, floor: Tensor | float) -> Tensor:
    """The mean of ``peak / (3×3 variance + floor)``, for the image stretched to [0, 1].

    A peak is strictly above its four neighbours. Its gradient is that of a sigmoid one level wide.
    """
    near = mixture.neighbours(safe.unit(x))
    lead = near[:, 4] - near[:, 1::2].amax(1)
    peak = safe.with_gradient_of((lead > 1e-9).to(x.dtype), torch.sigmoid(PEAK * lead))
    return (peak / (near.var(1, correction=0) + floor)).mean((1, 2))


class LPSI(Modelled):
    r"""How many faint local peaks an image has, which most damage removes. It is fast.

    It misses colour, and all but the finest scale.

    $$\frac{s}{s + \alpha}$$

    s counts the local peaks, each over its local variance. No program by the authors is known, and
    this follows a recalled description. The 3×3 window is our choice, and the variance's floor and
    α are our fit.

    >>> LPSI(model="builtin")(torch.zeros(1, 3, 16, 16))
    tensor([0.])
    """

    name = "lpsi"
    higher_is_better = True
    about = About(
        "Wu et al. 2015",
        "0 to 1",
        verified="properties only",
        caveat="unverified reading; needs model=builtin, which is ours",
    )
    citation = "A highly efficient method for blind image quality assessment"

    def min_size(self) -> int:
        return 3

    def score(self, pair: Pair) -> Tensor:
        x = pair.grey(pair.distorted)
        constants = self.loaded().part("constants", x.device)
        statistic = peak_statistic(x, constants["floor"])
        return statistic / (statistic + constants["alpha"])
