"""Two formulas that stand for the compiler in the check on first use."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchiqa.core import filters, safe
from torchiqa.kernels.jit.calls import Call, compiled_call
from torchiqa.kernels.jit.passes import Sizes
from torchiqa.kernels.runtime.kernel import Kernel, Operands


def every_step(x: Tensor, y: Tensor) -> Tensor:
    """It uses each kind of step."""
    chosen = ((x < y) | ~(x <= 0.5)) ^ ((y > 0.3) & (x >= 0.2))
    curved = (
        safe.power(x, 0.7) + safe.sqrt((x - y).abs() + 0.1) * (-y).expm1() + x.log1p() / (y + 2)
    )
    return torch.where(chosen, curved, x.minimum(y).detach() * x).sum(1, keepdim=True)


def with_windows(x: Tensor, y: Tensor) -> Tensor:
    return filters.correlate(x * y, filters.separable((1.0, 2.0, 4.0)), "zeros").square() + x


class _Probe(Kernel):
    probe: ClassVar = {}

    def portable(self, operands: Operands, settings: Any) -> list[Tensor]:
        return [Call(self.formula).portable((operands.x, operands.other))]

    def _parts(self, code: Any, operands: Operands) -> tuple[Any, tuple, Sizes]:
        inputs = operands.x, operands.other
        channels = tuple(t.shape[1] for t in inputs)
        compiled: Any = compiled_call(code, Call(self.formula), channels, operands.dtype)
        return compiled, inputs, compiled.sizes(inputs)

    def fused(self, code: Any, operands: Operands, settings: Any, keep: bool) -> list:
        compiled, inputs, sizes = self._parts(code, operands)
        return [compiled.value(inputs, sizes, [])]

    def fused_gradient(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: Sequence[Tensor]
    ) -> Any:
        compiled, inputs, sizes = self._parts(code, operands)
        return compiled.gradients(inputs, sizes, [], upstream, (True, False))[0]


STEPS, WINDOWS = _Probe(every_step), _Probe(with_windows)
