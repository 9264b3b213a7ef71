"""Conversion between float32 and float64. Unlike torch's own, it can share a launch."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchiqa.kernels.runtime.dispatch import attach
from torchiqa.kernels.runtime.kernel import Kernel, Operands


class Settings(NamedTuple):
    wide: bool


class Conversion(Kernel):
    formula, Settings, probe = "core.devices.conversion", Settings, Settings(True)
    devices, merges = ("cuda",), True

    def fused(self, code: Any, operands: Operands, settings: Any, keep: bool) -> list:
        return [code.converted(operands.x, torch.float64 if settings.wide else torch.float32)]

    def fused_gradient(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list
    ) -> Tensor:
        return code.converted(upstream, operands.dtype)


CONVERSION = attach(Conversion())
