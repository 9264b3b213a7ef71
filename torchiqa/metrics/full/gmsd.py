"""The gradient magnitude similarity deviation."""

from typing import ClassVar

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class GMSD(Pooled):
    """The sample standard deviation of ``maps.GMS`` (Xue, Zhang, Mou and Bovik 2014).

    A deviation is blind to a uniform error, so the loss is ``sqrt(mean((1 - GMS)²))``.

    >>> import torch
    >>> image = torch.rand(2, 3, 32, 32)
    >>> GMSD()(image, image)
    tensor([0., 0.])
    """

    name = "gmsd"
    parts = (maps.GMS, pooling.StandardDeviation)
    fixed: ClassVar = {"sample": True}
    higher_is_better = False
    about = About("Xue et al. 2014", "0 to 0.5", verified="authors' values")
