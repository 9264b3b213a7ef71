"""Phase congruency.

The fused form works on one image and orientation at a time, so that its responses stay in cache
between the Fourier transform and the one pass that reads them.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchiqa.kernels.runtime.dispatch import implements
from torchiqa.kernels.runtime.kernel import Kernel, Operands
from torchiqa.maps.phase import phase_congruency
from torchiqa.transforms import frequency


def _some_bank(height: int, width: int, dtype: torch.dtype, device: torch.device) -> tuple:
    filters = frequency.log_gabor(frequency.KOVESI, height, width, dtype, device)
    return filters, filters.new_full((len(filters),), 0.1)


@implements(phase_congruency)
class Congruency(Kernel):
    probe: ClassVar = {"bank": _some_bank, "least": (1e-4, 1e-10)}
    probe_shape, devices = (2, 1, 27, 38), ("cpu",)

    def fused(self, code: Any, operands: Operands, settings: Any, keep: bool) -> list:
        x = operands.x.detach()
        bank, gains = settings.bank(x.shape[2], x.shape[3], x.dtype, x.device)
        out, kept = code.forward(x, bank, gains.tolist(), settings.least, keep)
        return [out, *kept]

    def fused_gradient(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: Sequence[Tensor]
    ) -> Tensor:
        x, kept = operands.x, kept or self.fused(code, operands, settings, True)[1:]
        bank, _ = settings.bank(x.shape[2], x.shape[3], x.dtype, x.device)
        return code.backward(kept, upstream.contiguous(), bank, settings.least[0])
