"""``transforms.histograms.counts`` of each image in one pass, for scoring."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchiqa.kernels.kernel import Kernel, Operands
from torchiqa.transforms import histograms


class Histogram(Kernel):
    """The settings are the number of bins."""

    name = module = "histogram"
    devices = ("cpu",)
    has_gradient = False

    def portable(self, operands: Operands, settings: int) -> Tensor:
        return histograms.counts(operands.x.flatten(1), settings)

    def shape(self, x: Tensor, settings: int) -> Sequence[int]:
        return x.shape[0], settings

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, kept: list[Tensor]
    ) -> None:
        code.count(operands.x.detach().flatten(1).contiguous(), out)

    def probe(self) -> int:
        return 2


HISTOGRAM = Histogram()
