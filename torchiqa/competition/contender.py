"""A metric against a fixed reference, as a function of images on [0, 1]."""

import torch
from torch import Tensor

from torchiqa.core.cache import constant
from torchiqa.core.inputs.pair import Reusable
from torchiqa.core.metric import Metric

MOST_STEPS, MOST_SEED = 1_000_000, 2**63 - 1


class SynthesisError(ValueError):
    """A synthesis that cannot move, or cannot hold."""


def fair_options(metric: Metric) -> dict[str, object]:
    """The defaults that suit a competition better than the metric's own."""
    options: dict[str, object] = {}
    options |= {"padding": "symmetric"} if metric.options().get("padding") == "valid" else {}
    options |= {"norm": "3"} if metric.options().get("norm") == "max" else {}
    options |= {"clip": False} if metric.options().get("clip") is True else {}
    return options | (
        {"color": "luma"} if not metric.needs_reference and metric.color == "luma8" else {}
    )


def in_range(x: Tensor, span: tuple[float, float]) -> Tensor:
    return x if span == (0, 1) else x * (span[1] - span[0]) + span[0]


class Contender:
    """``span`` is the range of a floating-point reference. An integer one keeps its own units."""

    def __init__(
        self, metric: Metric, reference: Tensor, like: Tensor, span: tuple[float, float]
    ) -> None:
        self.metric = metric
        self.span = metric._value_range(like.dtype)
        if reference.is_floating_point() and span != self.span:
            reference = in_range((reference - span[0]) / (span[1] - span[0]), self.span)
        self.reference = Reusable(reference) if metric.needs_reference else None

    @property
    def has_guide(self) -> bool:
        return type(self.metric)._guide is not Metric._guide

    def scores(self, x: Tensor, guided: Tensor | None) -> Tensor:
        """``guided`` marks the images that get the metric's guide in place of its score."""
        metric, images = self.metric, in_range(x, self.span)
        scores = metric(images, self.reference)
        if guided is None:
            return scores
        return torch.where(
            guided,
            metric._per_image(metric._guide, metric._read_inputs(images, self.reference)),
            scores,
        )

    def value(self, x: Tensor, guided: Tensor | None = None) -> Tensor:
        with torch.no_grad():
            return self.scores(x, guided).view(-1, 1, 1, 1)

    def gradient(self, x: Tensor) -> Tensor:
        return self.with_gradient(x, None)[1].nan_to_num(0, 0, 0)

    def with_gradient(self, x: Tensor, guided: Tensor | None) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = x.detach().requires_grad_()
            scores = self.scores(leaf, guided)
            if not scores.requires_grad:
                raise SynthesisError(
                    f"{self.metric.spec} has no gradient. Use it in a search: torchiqa "
                    "compete SCORES.csv."
                )
            ones = constant((1.0,), scores.dtype, scores.device).expand_as(scores)
            (gradient,) = torch.autograd.grad(scores, leaf, ones)
            return scores.detach().view(-1, 1, 1, 1), gradient
