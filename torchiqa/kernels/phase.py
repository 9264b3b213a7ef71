"""Phase congruency (Kovesi 1999), as FSIM computes it.

The fused form works on one image and orientation at a time, so that its responses stay in cache
between the Fourier transform and the one pass that reads them.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.cache import cached
from torchiqa.kernels import dispatch, selection
from torchiqa.kernels.kernel import Kernel, Operands
from torchiqa.transforms import frequency

BANK = frequency.Bank((6, 12, 24, 48), math.pi / 4.8, lowpass=True)
# Noise energy is Rayleigh: its mean plus two deviations, scaled by Kovesi's empirical 1.7.
_NOISE_MARGIN = (math.sqrt(math.pi / 2) + 2 * math.sqrt(2 - math.pi / 2)) / 1.7
_LEAST_LENGTH, _LEAST_AMPLITUDE = 1e-4, 1e-10


@cached
def _bank(
    height: int, width: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The filters, and per orientation the squared threshold for a median power of 1."""
    bank = frequency.log_gabor(BANK, height, width, dtype, device)
    impulse = torch.fft.ifft2(bank.sum(1)).real.square().sum((1, 2)) * (height * width)
    finest = math.log(2) * bank[:, 0].square().sum((1, 2))
    return bank, _NOISE_MARGIN**2 * safe.divide(impulse, finest)


class Congruency(Kernel):
    """The settings are the backend of the medians in its portable form."""

    name = module = "phase"
    devices = ("cpu",)
    probe_shape = (2, 1, 27, 38)

    def portable(self, operands: Operands, settings: str) -> Tensor:
        x = operands.x
        spectrum, energy = frequency.spectrum(x), torch.zeros_like(x)
        amplitude = energy
        for filters, gain in zip(*_bank(x.shape[2], x.shape[3], x.dtype, x.device), strict=True):
            even, odd = torch.view_as_real(torch.fft.ifft2(spectrum * filters)).unbind(-1)
            power = even.square() + odd.square()
            sum_even, sum_odd = even.sum(1, keepdim=True), odd.sum(1, keepdim=True)
            length = sum_even.square() + sum_odd.square()
            scatter = (even * sum_odd - odd * sum_even).abs().sum(1, keepdim=True)
            threshold = safe.sqrt(selection.median(power[:, 0].flatten(1), None, settings) * gain)
            agreed = (length - scatter) / (safe.sqrt(length) + _LEAST_LENGTH)
            energy = energy + (agreed - threshold[..., None, None]).relu()
            amplitude = amplitude + safe.sqrt(power).sum(1, keepdim=True)
        return energy / (amplitude + _LEAST_AMPLITUDE)

    def shape(self, x: Tensor, settings: str) -> Sequence[int]:
        return x.shape

    def fused(
        self, code: Any, operands: Operands, settings: Any, keep: bool
    ) -> tuple[Tensor, list]:
        x = operands.x.detach()
        bank, gains = _bank(x.shape[2], x.shape[3], x.dtype, x.device)
        least = (_LEAST_LENGTH, _LEAST_AMPLITUDE)
        return code.forward(x, bank, gains.tolist(), least, keep)

    def fused_gradient(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list
    ) -> Tensor:
        x, kept = operands.x, kept or self.fused(code, operands, settings, True)[1]
        bank, _ = _bank(x.shape[2], x.shape[3], x.dtype, x.device)
        return code.backward(kept, upstream.contiguous(), bank, _LEAST_LENGTH)

    def probe(self) -> str:
        return "portable"


CONGRUENCY = Congruency()


def congruency(x: Tensor, backend: str) -> Tensor:
    """How well the phases of (N, 1, H, W) levels agree across scales, from 0 to 1."""
    return dispatch.run(CONGRUENCY, Operands.plain(x), backend, dispatch.optional(backend))
