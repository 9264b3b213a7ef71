"""Quality-aware clustering (Xue, Zhang and Mou 2013), in an unverified reading."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchiqa.core import filters
from torchiqa.core.filters import correlate
from torchiqa.core.inputs.pair import Pair
from torchiqa.core.local import LocalMap
from torchiqa.core.metric import About
from torchiqa.models.learned import Modelled
from torchiqa.models.regressors import squared_distances

PATCH, STRIDE = 8, 4
_BLURS = [filters.separable(filters.gaussian(2 * math.ceil(3 * s) + 1, s)) for s in (0.5, 2, 4)]
_SOFTNESS = 32
_STRIP_PIXELS = 2**14


def _views(x: Tensor) -> Tensor:
    return torch.cat([x - correlate(x, blur, "symmetric") for blur in _BLURS], 1)


def patch_features(x: Tensor) -> Tensor:
    """Three high-passed views of each 8×8 patch of (N, 1, H, W) levels: (N, patches, 192)."""
    return F.unfold(_views(x), PATCH, stride=STRIDE).mT


class QAC(Modelled):
    r"""The mean quality of the known patches that an image's own resemble most. It needs no
    ratings.

    It misses colour, and kinds of damage that its codebook lacks.

    $$\operatorname{mean} \frac{\sum_l q_l\, e^{-d_l / \lambda}}{\sum_l e^{-d_l / \lambda}}$$

    d is a patch's squared distance from the nearest centre of the quality level q. No program or
    codebook by the authors is known, and this follows a recalled description. The stride of 4, the
    filters' reach of 3 σ and the codebook are ours.
    """

    name = "qac"
    higher_is_better = True
    about = About(
        "Xue et al. 2013",
        "0.1 to 1",
        verified="properties only",
        caveat="unverified reading; needs model=builtin, which is ours",
    )
    citation = "Learning without Human Scores for Blind Image Quality Assessment"

    def min_size(self) -> int:
        return PATCH

    def local(self, pair: Pair) -> LocalMap:
        x = pair.grey(pair.distorted)
        book, views, nearest = self.loaded().part("codebook", x.device), _views(x), []
        # On a CPU, a strip's patches stay in cache.
        rows = STRIDE * max(_STRIP_PIXELS // (STRIDE * x.shape[3]), 1) if x.is_cpu else x.shape[2]
        for top in range(0, x.shape[2] - PATCH + 1, rows):
            patches = F.unfold(views[:, :, top : top + rows + PATCH - 1], PATCH, stride=STRIDE).mT
            distances = squared_distances(patches, book["centres"].flatten(0, 1))
            nearest.append(distances.unflatten(-1, book["centres"].shape[:2]).amin(-1))
        quality = (-torch.cat(nearest, 1) / _SOFTNESS).softmax(-1) @ book["levels"]
        return LocalMap(quality.view(len(x), 1, (x.shape[2] - PATCH) // STRIDE + 1, -1))

    def score(self, pair: Pair) -> Tensor:
        return self.local(pair).mean()
