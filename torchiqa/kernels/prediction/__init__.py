"""IGM's prediction of each pixel from the 440 around it."""

from typing import Any, ClassVar

from torch import Tensor

from torchiqa.kernels.runtime.dispatch import implements
from torchiqa.kernels.runtime.kernel import Kernel, Shapes
from torchiqa.metrics.full.igm import patch_means

SEARCH, PATCH = 10, 3
MARGIN = SEARCH + PATCH


@implements(patch_means)
class Prediction(Kernel):
    probe: ClassVar = {"spread": 0.05}
    probe_shape, devices, has_gradient = (1, 2, 29, 45), ("cpu",), False

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [(len(x), 1, x.shape[2] - 2 * MARGIN, x.shape[3] - 2 * MARGIN)]
