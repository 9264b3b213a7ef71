"""The inverse and the eigenvalues of small covariances. torch's own would wait for a GPU."""

from typing import Any, ClassVar

from torch import Tensor

from torchiqa.kernels.runtime.dispatch import implements
from torchiqa.kernels.runtime.kernel import Kernel, Operands, Shapes
from torchiqa.transforms.mixture import decomposed

LARGEST = 10


@implements(decomposed)
class Spectrum(Kernel):
    """It keeps the eigenvectors, as columns."""

    # The probe is no covariance, and this ridge makes it positive.
    probe: ClassVar = {"ridge": 2.0}
    probe_shape, devices = (2, 1, 9, 9), ("cuda",)

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        n, _, size, _ = x.shape
        return [(n, 1, size + 1, size), x.shape] if keep else [(n, 1, size + 1, size)]

    def obstacle(self, x: Tensor, settings: Any) -> str | None:
        return "the matrix is too large" if x.shape[-1] > LARGEST else None

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, *kept: Tensor
    ) -> Tensor:
        found = self.fused(code, operands, settings, False)[0]
        found, vectors, upstream = (t.double() for t in (found, kept[0], upstream))  # Not TF32.
        inverse, slopes = found[:, :, :-1], upstream[:, :, -1:] * (found[:, :, -1:] > 0)
        gradient = (vectors * slopes) @ vectors.mT - inverse @ upstream[:, :, :-1] @ inverse
        return ((gradient + gradient.mT) / 2).to(operands.dtype)
