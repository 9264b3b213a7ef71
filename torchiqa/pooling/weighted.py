"""Weighted means."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchiqa import weights
from torchiqa.core import safe
from torchiqa.core.cache import numbers
from torchiqa.core.fusion import each, on_pixels, on_sums
from torchiqa.core.local import LocalMap
from torchiqa.core.options import Option, between, optional, plain
from torchiqa.core.registry import register
from torchiqa.maps.base import Map
from torchiqa.pooling.base import Pooling

LOSS_FLOOR = 0.05
"""The share of the mean weight that every position has in a loss."""


@on_pixels
def _products(values: Tensor, weight: Tensor, similarity: bool, loss: bool) -> Tensor:
    lost = 1 - values if similarity else values  # So identical images get exactly 1.
    weight = weight.clamp(min=0) if loss else weight
    parts = lost * weight, weight + 0 * lost.detach(), lost
    return torch.cat([part.mean(1, keepdim=True) for part in parts], 1)


@on_sums
def _ratio(sums: Tensor, given: Tensor, similarity: bool) -> Tensor:
    (weighted, total, plain), (count, floor) = sums.split(1, 1), given.split(1, 1)
    empty = total.abs() < torch.finfo(total.dtype).tiny ** 0.25
    lost = weighted / total.masked_fill(empty, 1) + floor * plain / count
    lost = torch.where(empty, plain / count, lost / (1 + floor))
    return 1 - lost if similarity else lost


def weighted_means(
    maps: list[Tensor], weights: list[Tensor], similarity: bool, floor: float | None
) -> list[Tensor]:
    """``weighted_mean`` of each of some (N, C, h, w) maps that have no mask."""
    loss = floor is not None
    sums = each(_products, maps, weights, similarity=similarity, loss=loss, summed="later")
    given = [numbers((values.shape[2:].numel(), floor or 0.0), values) for values in maps]
    return each(_ratio, sums, given, similarity=similarity and not loss)


def weighted_mean(local: LocalMap, weight: Tensor, floor: float | None) -> Tensor:
    """The score; or the loss, in which each weight gains ``floor`` times their mean."""
    loss, values = floor is not None, local.values
    if local.weight is None and values.dim() == 4:
        return weighted_means([values], [weight], local.higher_is_better, floor)[0]
    if floor is not None:
        weight = weight.clamp(min=0)
        weight = weight + floor * weight.mean((1, 2, 3), keepdim=True)
    lost = local.weighted(weight).mean(local.shortfall())
    return lost if loss else local.shortfall(lost)


class _WeightedMean(Pooling):
    """``Σ weight × map / Σ weight``.

    In the loss every position keeps a little weight, so that no error can hide where the weight
    is 0, and the weights take no gradient, so that training cannot lower them instead of the error.
    """

    takes_volumes: ClassVar = False
    spreads_nan: ClassVar = True
    weight_type: ClassVar[Callable[[], weights.Weight]]

    def _build_children(self) -> None:
        if not hasattr(self, "weigher"):
            self.weigher = type(self).weight_type()

    def weigh(self, local: LocalMap) -> Tensor:
        return self.weigher(local)

    def forward(self, local: LocalMap) -> Tensor:
        return weighted_mean(local, self.weigh(local), None)

    def loss(self, local: LocalMap) -> Tensor:
        return weighted_mean(local, self.weigh(local).detach(), self.loss_floor())

    def loss_floor(self) -> float:
        return LOSS_FLOOR

    def min_size(self, source: Map) -> int:
        return self.weigher.min_size(source)

    def incompatibility(self, source: Map) -> str | None:
        if self.weigher.needs_reference and not source.needs_reference:
            return f"{self.name} takes its weights from a reference, and {source.name} has none."
        return None


class _WeightsOption(Option):
    """It takes a tensor that is not learned."""

    def checked(self, value: Any) -> Any:
        if value is None:
            raise ValueError("Weighted needs weights: a tensor, a function or a Weight.")
        return value


def _load_weights(pooling: "Weighted") -> Any:
    weigher = pooling.weigher
    return weigher.given if type(weigher) is weights.Given else weigher


def _store_weights(pooling: "Weighted", given: Any) -> None:
    pooling.weigher = given if isinstance(given, weights.Weight) else weights.Given(given)


class Weighted(_WeightedMean):
    """The mean under your own weights.

    The loss uses them as they are. No spec can hold a tensor, so this metric's cannot rebuild it.
    """

    name = "weighted"
    weight_type = weights.Weight

    weights = _WeightsOption(None, doc="A Weight, or anything that weights.Given takes.").but(
        child="weigher", load=_load_weights, store=_store_weights
    )

    def loss_floor(self) -> float:
        return 0.0


@register("w")
class DistortionWeighted(_WeightedMean):
    """Weights ``|map| ** p`` (Wang and Shang 2006).

    Our defaults are 1 for an error and -4 for a similarity, which counts as at least 0.1 there.
    """

    weight_type = weights.Weight

    p = Option(None, optional(between(-16, 16)), "The power.", learnable=True)

    def weigh(self, local: LocalMap) -> Tensor:
        if local.higher_is_better:
            return (local.values.clamp(min=0.1).log() * (-4 if self.p is None else self.p)).exp()
        size = local.values.abs()
        size = size / size.detach().amax((1, 2, 3), keepdim=True).clamp(min=1e-18)
        return size if self.p is None else safe.power(size, self.p)

    def _implied_options(self, source: Map) -> dict[str, Any]:
        return {"p": -4.0 if source.higher_is_better else 1.0}

    def min_size(self, source: Map) -> int:
        return 1

    def incompatibility(self, source: Map) -> str | None:
        if isinstance(p := plain(self.p), float) and (p < 0) != source.higher_is_better:
            sign = "negative" if source.higher_is_better else "positive"
            return f"p={p:g} does not stress the damaged parts of this map. Make p {sign}."
        if source.name == "uqi":
            return "uqi is near 0 in flat areas under the least damage, where w looks."
        return None


@register("iw")
class InformationWeighted(_WeightedMean):
    """Weighted by information content, as IW-SSIM's finest scale is."""

    weight_type = weights.InformationContent


@register("pc")
class PhaseWeighted(_WeightedMean):
    """Weighted by phase congruency, as FSIM is."""

    weight_type = weights.PhaseCongruency


@register("sr")
class ResidualWeighted(_WeightedMean):
    """Weighted by spectral residual saliency, as SR-SIM is."""

    weight_type = weights.SpectralResidual


@register("vs")
class SaliencyWeighted(_WeightedMean):
    """Weighted by SDSP saliency, as VSI is."""

    weight_type = weights.VisualSaliency


@register("snw")
class IttiWeighted(_WeightedMean):
    """Weighted by Itti's saliency of both images, as S_NW-SSIM is."""

    weight_type = weights.IttiSaliency
    _map_paper: ClassVar = {"downsample": "auto"}

    def _size_hint(self) -> str:
        return "Use larger images, or the saliency pooling vs or sr."


@register("sw")
class StructureWeighted(_WeightedMean):
    """Weighted by the reference's structure, as SW-SSIM is."""

    weight_type = weights.StructuralWeight
    _map_paper: ClassVar = {"downsample": "auto"}
