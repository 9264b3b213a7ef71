"""IGM's prediction of each pixel from the 440 around it."""

from typing import Any, NamedTuple

from torch import Tensor

from torchiqa.kernels.runtime.dispatch import attach
from torchiqa.kernels.runtime.kernel import Kernel, Shapes

SEARCH, PATCH = 10, 3
MARGIN = SEARCH + PATCH


class Settings(NamedTuple):
    spread: float


class Prediction(Kernel):
    formula, Settings = "metrics.full.igm.patch_means", Settings
    probe, probe_shape, devices, has_gradient = Settings(0.05), (1, 2, 29, 45), ("cpu",), False

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [(len(x), 1, x.shape[2] - 2 * MARGIN, x.shape[3] - 2 * MARGIN)]


PREDICTION = attach(Prediction())
