"""Any metric as a ``torchmetrics.Metric``. It needs the extra ``torchmetrics``."""

from typing import Any

import torch
from torch import Tensor

from torchiqa.factory import MetricLike, resolve

try:
    from torchmetrics import Metric
except ImportError as error:
    raise ImportError("This adapter needs torchmetrics: pip install torchmetrics") from error


class MeanScore(Metric):
    """The mean of the images' scores, the same for any batch split and number of processes.

    It keeps only a sum and a count, in float64. Keywords go to ``torchmetrics.Metric``.

    >>> psnr = MeanScore("psnr")
    >>> for level in (0.1, 0.01):
    ...     psnr.update(torch.full((1, 3, 8, 8), level), torch.zeros(1, 3, 8, 8))
    >>> psnr.compute()
    tensor(30.)
    """

    is_differentiable = full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self, metric: MetricLike, **options: Any) -> None:
        super().__init__(**options)
        self.metric = resolve(metric)
        # torchmetrics refuses a plain assignment to this attribute.
        vars(self)["higher_is_better"] = self.metric.higher_is_better
        self.add_state("total", torch.zeros((), dtype=torch.float64), "sum")
        self.add_state("count", torch.zeros((), dtype=torch.int64), "sum")

    def update(
        self, preds: Tensor, target: Tensor | None = None, mask: Tensor | None = None
    ) -> None:
        with torch.no_grad():
            scores = self.metric(preds, target, mask)
        self.total = self.total + scores.sum(dtype=torch.float64)
        self.count = self.count + scores.numel()

    def compute(self) -> Tensor:
        return (self.total / self.count).float()
