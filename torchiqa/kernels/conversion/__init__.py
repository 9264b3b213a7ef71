"""Conversion between float32 and float64. Unlike torch's own, it can share a launch."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchiqa.core.devices import conversion
from torchiqa.kernels.runtime.dispatch import implements
from torchiqa.kernels.runtime.kernel import Kernel, Operands


@implements(conversion)
class Conversion(Kernel):
    probe: ClassVar = {"wide": True}
    devices, merges = ("cuda",), True

    def fused(self, code: Any, operands: Operands, settings: Any, keep: bool) -> list:
        return [code.converted(operands.x, torch.float64 if settings.wide else torch.float32)]

    def fused_gradient(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: Sequence[Tensor]
    ) -> Tensor:
        return code.converted(upstream, operands.dtype)
