"""The histogram of each image in one pass, for scoring."""

from typing import Any, ClassVar

from torch import Tensor

from torchiqa.kernels.runtime.dispatch import implements
from torchiqa.kernels.runtime.kernel import Kernel, Shapes
from torchiqa.transforms.histograms import histogram


@implements(histogram)
class Histogram(Kernel):
    probe: ClassVar = {"bins": 2}
    has_gradient, merges = False, True

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [(x.shape[0], settings.bins)]

    def obstacle(self, x: Tensor, settings: Any) -> str | None:
        return "there are too many bins" if settings.bins > 256 else None
