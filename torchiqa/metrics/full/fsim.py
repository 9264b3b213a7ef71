"""The feature similarity index."""

from typing import ClassVar

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class FSIM(Pooled):
    """``maps.FSIM`` weighted by phase congruency (Zhang, Zhang, Mou and Zhang 2011).

    The loss is the weighted mean of ``1 - map``, with fixed weights that are nowhere 0.

    >>> import torch
    >>> image = torch.rand(1, 3, 64, 64)
    >>> FSIM()(image, image)
    tensor([1.])
    """

    name = "fsim"
    parts = (maps.FSIM, pooling.PhaseWeighted)
    about = About("Zhang et al. 2011", "0 to 1", verified="authors' values")


class FSIMc(Pooled):
    """FSIM with its colour term.

    >>> import torch
    >>> image = torch.rand(1, 3, 64, 64)
    >>> FSIMc()(image, image)
    tensor([1.])
    """

    name = "fsimc"
    parts = (maps.FSIM, pooling.PhaseWeighted)
    fixed: ClassVar = {"chroma": True}
    about = About("Zhang et al. 2011", "0 to 1", verified="authors' values")
