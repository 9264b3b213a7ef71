"""CORNIA: a codebook representation (Ye, Kumar, Kang and Doermann 2012)."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchiqa.core.cache import cached
from torchiqa.core.inputs.pair import Pair
from torchiqa.core.metric import About
from torchiqa.models.learned import Learned
from torchiqa.models.model import Parts
from torchiqa.models.source import ModelSource

PATCH, DRAWN = 7, 10_000
_GROUP, _WORDS_AT_ONCE = 100, 500


@cached
def _pixels(height: int, width: int, device: torch.device) -> Tensor:
    """The flat indices of each drawn patch. NumPy keeps this generator's stream for ever."""
    down, across = height - PATCH + 1, width - PATCH + 1
    rows, columns = np.divmod(np.random.RandomState(0).permutation(down * across)[:DRAWN], across)
    offsets = (np.arange(PATCH)[:, None] + np.arange(PATCH) * width).ravel()
    return torch.tensor((rows * width + columns)[:, None] + offsets).to(device)


def patches(x: Tensor) -> Tensor:
    """Up to 10,000 patches of (N, 1, H, W) levels, each normalised: (N, patches, 49)."""
    drawn = x.flatten(1)[:, _pixels(x.shape[2], x.shape[3], x.device)]
    return (drawn - drawn.mean(-1, keepdim=True)) / (drawn.var(-1, keepdim=True) + 10).sqrt()


def _extreme_patches(whitened: Tensor, words: Tensor) -> Tensor:
    """For each word, the patch with the largest and the one with the least product: (2, words).

    A plain maximum is vectorised and one with an index is not, so groups are compared first.
    """
    padded = F.pad(whitened, (0, 0, 0, -len(whitened) % _GROUP)).float()
    found = []
    for some in words.float().split(_WORDS_AT_ONCE):
        products = (some @ padded.T).unflatten(1, (-1, _GROUP))
        group = torch.stack([products.amax(2).argmax(1), products.amin(2).argmin(1)], 1)
        members = products.gather(1, group[..., None].expand(-1, -1, _GROUP))
        found.append(
            group.T * _GROUP + torch.stack([members[:, 0].argmax(1), members[:, 1].argmin(1)])
        )
    return torch.cat(found, 1).clamp(max=len(whitened) - 1)


class CORNIA(Learned):
    r"""A learned score from how strongly an image's 7×7 patches match each pattern of a codebook.

    It misses colour, and kinds of damage that its model has not seen.

    $$b + \sum_k \left(w_k^+ \max_i (c_k \cdot p_i) + w_k^- \max_i (-c_k \cdot p_i)\right)$$

    c is a pattern and p a patch. The authors' codebook is not public. Ours is fitted on free
    photographs, and a model carries the one that it was trained with. The patches are a fixed draw
    for each image size.
    """

    name = "cornia"
    regressor = "linear_svr"
    about = About(
        "Ye et al. 2012",
        "the ratings' scale",
        verified="properties only",
        caveat="needs a model; the codebook is ours",
    )
    citation = "Unsupervised feature learning framework for no-reference image quality assessment"

    def _configure(self) -> None:
        super()._configure()
        self._codebook = self._source if self.model else ModelSource("cornia_codebook", "builtin")

    def min_size(self) -> int:
        return 2 * PATCH

    def calibrate(self, described: Tensor, ratings: Tensor) -> Parts:
        return {"codebook": self._codebook.get().parts["codebook"]}

    def describe(self, pair: Pair) -> Tensor:
        x = pair.grey(pair.distorted)
        book = self._codebook.get().part("codebook", x.device)
        words, features = F.normalize(book["words"]), []
        for whitened in (patches(x) - book["mean"]) @ book["whitening"]:
            highest, lowest = (whitened[_extreme_patches(whitened.detach(), words)] * words).sum(-1)
            features.append(torch.cat([highest, -lowest]).relu())
        return torch.stack(features)
