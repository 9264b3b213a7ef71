"""Maps that need no reference, with one value per block."""

import functools
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from torchiqa import data
from torchiqa.core import filters, masks, safe
from torchiqa.core.local import LocalMap
from torchiqa.core.picture import Pair
from torchiqa.core.registry import register
from torchiqa.io.folders import find_images
from torchiqa.io.reading import read_image
from torchiqa.maps.base import Map
from torchiqa.maps.scene import NIQE_WINDOW, brisque_features, two_scales
from torchiqa.models import regressors
from torchiqa.models.model import Model
from torchiqa.models.source import BUILTIN, MODEL
from torchiqa.transforms import scene

_ACTIVE, _RUN = 0.1, 6


class _BlockMap(Map):
    higher_is_better = needs_reference = False
    needs_float64 = True
    default_color = "luma8"
    block: ClassVar[int]
    _source: Any

    def aligned(self, weights: Tensor, size: torch.Size) -> Tensor:
        means = F.avg_pool2d(weights, self.block, ceil_mode=True)
        return means[..., : size[-2], : size[-1]]

    def mask_weight(self, pair: Pair, factor: int, size: torch.Size) -> Tensor | None:
        if pair.mask is None:
            return None
        mask, holes = (
            self.aligned(t, size) for t in masks.shrink_both(pair.mask, pair.holes, factor)
        )
        return masks.map_weight(mask, 1, 0, 0, holes)

    def located(self, values: Tensor, pair: Pair, factor: int) -> LocalMap:
        weight = self.mask_weight(pair, factor, values.shape)
        return LocalMap(values, False, weight, factor, 0, pair, self)


def _deviation(values: Tensor) -> Tensor:
    return values.flatten(-2).std(-1)


def piqe_blocks(pair: Pair, factor: int = 1) -> tuple[Tensor, Tensor]:
    """Each 16×16 block's distortion, and whether it is active. Only the variance has a gradient."""

    def work() -> tuple[Tensor, Tensor]:
        x = pair.grey(pair.distorted, factor)
        x = filters.pad(x, (0, -x.shape[2] % 16), (0, -x.shape[3] % 16), "replicate")
        blocks = scene.blocks(scene.normalised(x, window=NIQE_WINDOW), 16, 16)
        centred = blocks - blocks.mean((-2, -1), keepdim=True)
        variance, z = centred.square().sum((-2, -1)) / 255, blocks.detach()
        edges = torch.stack([z[..., 0, :], z[..., -1, :], z[..., 0], z[..., -1]], -2)
        blocky = (edges.unfold(-1, _RUN, 1).std(-1) < _ACTIVE).flatten(-2).any(-1)
        # Column 8 is in both parts and column 9 in neither, as in MathWorks' listing.
        surround = torch.cat([z[..., :7], z[..., 8:9], z[..., 10:]], -1)
        ratio, spread = safe.divide(_deviation(z[..., 7:9]), _deviation(surround)), _deviation(z)
        noisy = spread * spread.maximum(ratio) > 2 * (spread - ratio).abs()
        active, size = variance > _ACTIVE, (-1, 1, x.shape[2] // 16, x.shape[3] // 16)
        distortion = (blocky * (1 - variance) + noisy * variance) * active
        return distortion.view(size), active.view(size)

    return pair.distorted.once(("piqe", factor, pair.color), work)


@register("piqe")
class PIQE(_BlockMap):
    """PIQE's distortion of each 16×16 block, from 0 to about 1 (Venkatanath et al. 2015).

    Only active blocks are pooled. In an image that has none, every block counts as 1.
    """

    block = 16
    neutral = 0.5  # Zhu et al. (2018).

    def values(self, pair: Pair, factor: int) -> Tensor:
        distortion, active = piqe_blocks(pair, factor)
        return distortion + ~active.flatten(1).any(1)[:, None, None, None]

    def located(self, values: Tensor, pair: Pair, factor: int) -> LocalMap:
        active = piqe_blocks(pair, factor)[1].to(values.dtype)
        return super().located(values, pair, factor).weighted(active)


@register("brisque")
class BRISQUE(_BlockMap):
    """BRISQUE of each whole 32×32 patch on its own, as Zhu et al. (2018) pool it."""

    block = 32
    neutral = 43.0  # Their mean over LIVE's references, under the authors' model.

    model = MODEL.but()

    def assemble(self) -> None:
        self.pyramid = two_scales()

    def upgrade(self) -> None:
        del vars(self)["model"]  # Its source holds it.
        super().upgrade()

    def least_side(self) -> int:
        return self.side_for(self.block)

    def middling(self) -> float | None:
        """Under a model that the user fitted, its mean over the bundled photographs."""
        model = self._source.get()
        fitted = "held_out" in model.provenance and str(self._source.option).lower() != BUILTIN
        return _pristine_mean(model) if fitted and self.neutral == BRISQUE.neutral else self.neutral

    def fingerprint(self) -> str:
        return self._source.get().digest()

    def values(self, pair: Pair, factor: int) -> Tensor:
        x = pair.grey(pair.distorted, factor)
        patches = scene.blocks(x, self.block, self.block)[:, 0]
        scores = regressors.predict(self._source.get(), brisque_features(self.pyramid(patches)))
        return scores.view(-1, 1, x.shape[2] // self.block, x.shape[3] // self.block)


@functools.lru_cache(8)
def _pristine_mean(model: Model) -> float:
    local = BRISQUE(model=model)
    means = [local(read_image(path)).values.mean().item() for path in find_images(data.FOLDER)]
    return sum(means) / len(means)
