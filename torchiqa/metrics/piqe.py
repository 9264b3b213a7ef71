"""The perception-based image quality evaluator (Venkatanath et al. 2015)."""

from typing import Any

from torch import Tensor

from torchiqa import maps
from torchiqa.core.local import LocalMap
from torchiqa.core.metric import About, Metric
from torchiqa.core.picture import Pair
from torchiqa.maps.blind import piqe_blocks


class PIQE(Metric):
    """``100 (Σ distortions + 1) / (active blocks + 1)`` over ``maps.PIQE``, as MATLAB has it.

    It has nothing to fit, so ``model`` can only be ``"builtin"``.

    >>> import torch
    >>> PIQE()(torch.zeros(1, 3, 32, 32))
    tensor([100.])
    """

    name = "piqe"
    kind = "none"
    needs_reference = higher_is_better = False
    needs_float64 = takes_mask = True
    default_color = "luma8"
    about = About("Venkatanath et al. 2015", "0 to 100", "no", "MATLAB's values")

    def __init__(self, *, model: str = "builtin", **options: Any) -> None:
        super().__init__(**options)
        if model != "builtin":
            raise ValueError("piqe has no fitted parameters. Leave out model.")
        self.model, self.blocks = model, maps.PIQE()

    def local(self, pair: Pair) -> LocalMap:
        return self.blocks.local(pair)

    def score(self, pair: Pair) -> Tensor:
        distortion, active = piqe_blocks(pair)
        weight = active.to(distortion.dtype)
        if (masked := self.blocks.mask_weight(pair, 1, weight.shape)) is not None:
            weight = weight * masked / masked.amax((1, 2, 3), keepdim=True)
        return 100 * ((distortion * weight).sum((1, 2, 3)) + 1) / (weight.sum((1, 2, 3)) + 1)
