"""The base class of metrics so cheap that Python's share of their time counts."""

from typing import Any

import torch
from torch import Tensor

from torchiqa.core.metric import Metric
from torchiqa.core.reader import Images
from torchiqa.kernels.replay import Replayer


class Replayed(Metric):
    """A metric whose repeated calls on the CPU go through ``kernels.replay``."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._replayer = Replayer()

    def forward(
        self, distorted: Images, reference: Images | None = None, mask: Tensor | None = None
    ) -> Tensor:
        if torch.compiler.is_compiling() or mask is not None:
            return super().forward(distorted, reference, mask)
        return self._replayer.score(self, super().forward, distorted, reference)
