"""Feature distances on any network."""

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class Deep(Pooled):
    """The mean of ``maps.Deep``, which has the formula and options."""

    name = "deep"
    parts = (maps.Deep, pooling.Mean)
    higher_is_better = False
    about = About("", "0 to 4", verified="timm's own features", caveat="needs the timm extra")


class Perceptual(Pooled):
    """The mean of ``maps.Perceptual``, which has the formula and options."""

    name = "perceptual"
    parts = (maps.Perceptual, pooling.Mean)
    higher_is_better = False
    about = About("Johnson et al. 2016", "0 up", verified="a peer (piq), with random weights")
