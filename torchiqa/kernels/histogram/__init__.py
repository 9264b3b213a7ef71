"""The histogram of each image in one pass, for scoring."""

from typing import Any, NamedTuple

from torch import Tensor

from torchiqa.kernels.runtime.dispatch import attach
from torchiqa.kernels.runtime.kernel import Kernel, Shapes


class Settings(NamedTuple):
    bins: int


class Histogram(Kernel):
    formula, Settings, probe = "transforms.histograms.histogram", Settings, Settings(2)
    has_gradient, merges = False, True

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [(x.shape[0], settings.bins)]

    def obstacle(self, x: Tensor, settings: Any) -> str | None:
        return "there are too many bins" if settings.bins > 256 else None


HISTOGRAM = attach(Histogram())
