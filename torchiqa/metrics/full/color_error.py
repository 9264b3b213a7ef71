"""The means of two maps of visible colour error."""

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class FLIP(Pooled):
    r"""The difference that a viewer sees when flipping between two renderings.

    It misses that texture hides an error.

    $$\operatorname{mean}\, c^{1 - f}$$

    c is the error of colours that the eye's optics have blurred, and f that of edges and points.
    This is FLIP for images of ordinary range.
    """

    name = "flip"
    parts = (maps.FLIP, pooling.Mean)
    higher_is_better = False
    about = About("Andersson et al. 2020", "0 to 1", verified="authors' values")
    citation = "doi:10.1145/3406183"

    def _recipe_share(self) -> float:
        return 0.8

    def _recipe_anchors(self) -> bool:
        return False  # It is itself an error of colour.


class CIEDE2000(Pooled):
    r"""The mean difference in colour. About 1 can just be seen between large, flat patches.

    It misses structure, masking and the viewing distance.

    $$\operatorname{mean} \sqrt{\Delta L^2 + \Delta C^2 + \Delta H^2 + R\, \Delta C\, \Delta H}$$

    Those are the differences in lightness, chroma and hue, each scaled by the eye's tolerance. R
    corrects the blues. libvmaf's metric of this name is another number.
    """

    name = "ciede2000"
    parts = (maps.CIEDE2000, pooling.Mean)
    higher_is_better = False
    about = About("Sharma et al. 2005", "0 to about 100", verified="a peer (scikit-image)")
    citation = "doi:10.1002/col.20070"
