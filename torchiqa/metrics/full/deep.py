"""Feature distances on any network."""

from torchiqa import maps, pooling
from torchiqa.core.metric import About
from torchiqa.pooling.pooled import Pooled


class Deep(Pooled):
    r"""LPIPS without its fitted weights, on any network and layers that you choose.

    It misses what the network ignores, and by default the finest detail, for it halves the images.

    $$\operatorname{mean}_l \operatorname{mean} \sum_c (a_{lc} - b_{lc})^2$$

    a and b are unit feature vectors at the layer l. The default network needs the extra ``timm``.
    """

    name = "deep"
    parts = (maps.Deep, pooling.Mean)
    higher_is_better = False
    about = About("", "0 to 4", verified="timm's own features", caveat="needs the timm extra")
    citation = "arXiv:1801.03924"


class Perceptual(Pooled):
    r"""The plain "VGG loss": the difference between two images' raw features in a network.

    It misses much of the colour, and training with it alone can add patterns.

    $$\sum_l g_l \operatorname{mean}\,|a_l - b_l|^p$$

    The default is VGG-16's relu3_3 with p = 2. The presets ``johnson``, ``esrgan`` and
    ``real_esrgan`` are the usual recipes for super-resolution.
    """

    name = "perceptual"
    parts = (maps.Perceptual, pooling.Mean)
    higher_is_better = False
    about = About("Johnson et al. 2016", "0 up", verified="a peer (piq), with random weights")
    citation = "arXiv:1603.08155"
