"""The DCT of 8×8 blocks. On a CPU, torch's products of such small matrices are slow."""

from typing import Any, ClassVar

from torch import Tensor

from torchiqa.kernels.runtime.dispatch import implements
from torchiqa.kernels.runtime.kernel import Kernel, Shapes
from torchiqa.transforms.blocks import SIDE, dct_rows


@implements(dct_rows)
class BlockDCT(Kernel):
    probe: ClassVar = {"lowest": SIDE}
    probe_shape, devices = (2, 1, 27, 38), ("cpu",)

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [(len(x), x.shape[2] // SIDE, settings.lowest**2, x.shape[3] // SIDE)]
