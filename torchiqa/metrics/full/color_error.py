"""The means of two maps of visible colour error."""

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class FLIP(Pooled):
    """The mean of ``maps.FLIP``, which has the formula and options."""

    name = "flip"
    parts = (maps.FLIP, pooling.Mean)
    higher_is_better = False
    about = About("Andersson et al. 2020", "0 to 1", verified="authors' values")


class CIEDE2000(Pooled):
    """The mean of ``maps.CIEDE2000``. libvmaf's metric of this name is another number."""

    name = "ciede2000"
    parts = (maps.CIEDE2000, pooling.Mean)
    higher_is_better = False
    about = About("Sharma et al. 2005", "0 to about 100", verified="a peer (scikit-image)")
