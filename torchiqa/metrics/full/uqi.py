"""The universal quality index."""

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class UQI(Pooled):
    """The mean of ``maps.UQI``, which has the formula and options."""

    name = "uqi"
    parts = (maps.UQI, pooling.Mean)
    about = About("Wang and Bovik 2002", "-1 to 1", verified="exact sums; a peer (scikit-image)")
