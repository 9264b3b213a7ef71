"""A map's deviations, or the t-test of its mean, with no intermediate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchiqa.core.local import LocalMap
from torchiqa.kernels import dispatch
from torchiqa.kernels.kernel import Kernel, Operands

LEAST_DEVIATION = 1e-6


class Settings(NamedTuple):
    """The deviation is ``alpha * SD + (1 - alpha) * MAD``, about ``center`` or else the mean.

    ``sample`` divides by n - 1 in SD. With ``test`` = (c, k) and no ``center``, the result is that
    of ``ht`` pooling.
    """

    alpha: float = 1.0
    center: float | None = None
    sample: bool = False
    test: tuple[float, float] | None = None


def portable(local: LocalMap, settings: Settings) -> Tensor:
    alpha, center, sample, test = settings
    about: Any = local.mean(keepdim=True) if center is None else center
    spread = local.values - about
    result = local.norm(spread, 2 if alpha else 1)
    if alpha and sample:
        result = result * local.sample_factor()
    if 0 < alpha < 1:
        result = local.norm(spread, 1).lerp(result, alpha)
    if test is None:
        return result
    t = (about.flatten() - test[0]) * local.count() ** 0.5 / result.clamp(min=LEAST_DEVIATION)
    excess = t + (test[1] - 1)
    return torch.copysign(excess.abs().log1p(), excess)


class Deviation(Kernel):
    name = module = "deviation"
    devices = ("cpu",)

    def portable(self, operands: Operands, settings: Settings) -> Tensor:
        return portable(LocalMap(operands.x), settings)

    def shape(self, x: Tensor, settings: Settings) -> Sequence[int]:
        return (x.shape[0],)

    def kept_shapes(self, x: Tensor, settings: Settings) -> list[Sequence[int]]:
        return [(x.shape[0], 4)]

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, kept: list[Tensor]
    ) -> None:
        code.forward(operands.x.contiguous(), settings, out, kept[0] if kept else None)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list[Tensor]
    ) -> Tensor:
        gradient = operands.empty(operands.x.shape)
        code.backward(operands.x.contiguous(), kept[0], upstream.contiguous(), gradient)
        return gradient

    def only_launches(self, operands: Operands) -> bool:
        return operands.x.is_contiguous()

    def probe(self) -> Settings:
        return Settings(0.5)


DEVIATION = Deviation()


def deviation(local: LocalMap, settings: Settings) -> Tensor:
    """One value per image."""
    if local.weight is not None:
        return portable(local, settings)
    operands = Operands.plain(local.values)
    return dispatch.run(DEVIATION, operands, settings, dispatch.optional(local.backend))


def distance(local: LocalMap, alpha: float = 1.0) -> Tensor:
    """The same blend about the map's perfect value, which is how the losses measure."""
    return deviation(local, Settings(alpha, float(local.higher_is_better)))
