"""The histogram of each image in one pass, for scoring."""

from typing import Any, NamedTuple

from torch import Tensor

from torchiqa.kernels.runtime.dispatch import attach
from torchiqa.kernels.runtime.kernel import Kernel, Shapes


class Settings(NamedTuple):
    bins: int


class Histogram(Kernel):
    formula, Settings, probe = "transforms.histograms.histogram", Settings, Settings(2)
    devices, has_gradient = ("cpu",), False

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [(x.shape[0], settings.bins)]


HISTOGRAM = attach(Histogram())
