"""Metrics as things to minimise: one alone, or a weighted sum."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from torchiqa.core import checks, private
from torchiqa.core.picture import PEAK, Pair
from torchiqa.core.reader import Images, unwrapped
from torchiqa.core.tracing import is_transformed

REDUCTIONS = ("mean", "sum", "none", "map")


def _reduced(losses: Tensor, reduction: str) -> Tensor:
    return losses.mean() if reduction == "mean" else losses.sum() if reduction == "sum" else losses


def added_maps(maps: Sequence[Tensor]) -> Tensor:
    if len({tuple(values.shape[-2:]) for values in maps}) > 1:
        sizes = " and ".join("×".join(map(str, values.shape[-2:])) for values in maps)
        raise ValueError(
            f'With reduction="map" the terms are added pixel by pixel, but their maps are {sizes}. '
            "Give each map padding=reflect and downsample=1, so that it keeps the images' size."
        )
    return sum(maps[1:], maps[0])


class _Arithmetic(nn.Module):
    """``a + b`` and ``0.5 * a`` make a ``LossSum`` of the very same terms."""

    _told = False

    def weighted_terms(self) -> list[tuple[float, "Loss"]]:
        raise NotImplementedError

    def __add__(self, other: Any) -> "LossSum":
        if isinstance(other, _Arithmetic):
            return LossSum(self.weighted_terms() + other.weighted_terms())
        if isinstance(other, Real) and other == 0:  # Where Python's sum starts.
            return LossSum(self.weighted_terms())
        raise TypeError(
            f"A loss adds to another loss, not to {type(other).__name__}. Use metric.as_loss(), "
            "or torchiqa.wrap(f, higher_is_better=False).as_loss() for your own function."
        )

    __radd__ = __add__

    def __mul__(self, factor: float) -> "LossSum":
        factor = checks.require_between("A loss's weight", factor)
        return LossSum([(factor * weight, term) for weight, term in self.weighted_terms()])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "LossSum":
        return self * (1 / divisor)

    def _warn_if_grey(self, prediction: Images) -> None:
        """Once, after a call in which nothing held the prediction's colours to the target's."""
        if torch.compiler.is_compiling():
            return
        terms = [term for weight, term in self.weighted_terms() if weight]
        terms = [term for term in terms if term.metric.needs_reference] or terms
        colored = unwrapped(prediction).shape[-3:-2] == (3,)
        if colored and terms and all(not term.l1 and term.metric.is_grey() for term in terms):
            self._told, first = True, terms[0].metric
            recipe = f'Use torchiqa.loss("{first.spec}"), which adds a pixel term, or set'
            warnings.warn(
                f"{' and '.join(term.metric.name for term in terms)} cannot see colour, so these "
                f"images' colours will not train. {recipe if first.needs_reference else 'Set'} "
                "color=channels.",
                stacklevel=5,
            )


class Loss(_Arithmetic):
    """A metric turned into something to minimise, as ``metric.as_loss()`` gives it.

    Args:
        metric: Whose loss it is.
        reduction: The ``mean`` or the ``sum`` over the images, ``none`` for each image's loss, or
            ``map`` for each position's: (N, 1, h, w).
        l1: The share of the mean absolute error.
    """

    name = ""
    """What a sum's ``last`` calls it, if not by its metric's spec."""
    in_recipe = False
    """Whether it takes the metric's ``recipe_loss``, and measures errors as shares of the range."""

    def __init__(self, metric: Any, reduction: str = "mean", l1: float = 0.0) -> None:
        super().__init__()
        self.metric = metric
        self.reduction = checks.require_choice("reduction", reduction, REDUCTIONS)
        self.l1 = checks.require_between("l1", l1, 0, 1)
        if self.l1 and not metric.needs_reference:
            raise ValueError(f"l1 needs a reference, and {metric.name} takes none. Leave l1 out.")
        if self.reduction == "map":
            metric.require_loss_map()

    def weighted_terms(self) -> list[tuple[float, "Loss"]]:
        return [(1.0, self)]

    def extra_repr(self) -> str:
        return f"reduction={self.reduction}" + f", l1={self.l1:g}" * bool(self.l1)

    def label(self, name: str = "") -> str:
        """The metric's spec, or ``name``; and the form in which this term takes it."""
        form = self.metric.recipe_form if self.in_recipe and self.reduction != "map" else ""
        form = f"l1={self.l1:g}" if self.l1 else form
        return (name or self.metric.spec) + f" ({form})" * bool(form)

    def forward(
        self,
        prediction: Images,
        target: Images | None = None,
        mask: Tensor | None = None,
        *,
        data_range: Any = None,
    ) -> Tensor:
        """The loss, reduced as ``reduction`` says.

        Args:
            prediction: (N, C, H, W).
            target: The same, or one for the whole batch.
            mask: How much each pixel counts.
            data_range: The range for this call alone. A tensor gives each image its own.
        """
        metric, reduction = self.metric, self.reduction
        if reduction == "map" or self.in_recipe:
            losses = self.unreduced((prediction, target, mask, data_range), None)
        else:
            work = partial(metric.mixed_loss, l1=self.l1) if self.l1 else metric.loss
            losses = metric.per_image(work, prediction, target, mask, data_range)
        if metric.color != "channels" and not self._told:
            self._warn_if_grey(prediction)
        return losses.mean() if reduction == "mean" else _reduced(losses, reduction)

    def unreduced(self, inputs: tuple, pair: Pair | None) -> Tensor:
        """Each image's loss or map, for ``forward``'s inputs, which may be read already."""
        metric = self.metric
        if pair is None:
            pair = metric.read_inputs(*inputs)
        if self.in_recipe:
            pair.unit = 1 / PEAK
        if self.reduction == "map":
            return metric.loss_map(pair, self.l1, *inputs[:2])
        work: Callable = metric.recipe_loss if self.in_recipe else metric.loss
        work = partial(metric.mixed_loss, l1=self.l1) if self.l1 else work
        return metric.per_image(work, *inputs, pair=pair)


class LossSum(_Arithmetic):
    """A weighted sum of losses, as ``torchiqa.loss``, ``a + b`` and ``0.5 * a`` make it.

    ``terms`` holds the losses, and ``weights`` is a list that you may change between steps. Terms
    read the images once, and share greys, pyramids and maps. L1 and SSIM take one pass together.
    A term that needs no reference gets the prediction alone.

    Args:
        terms: Pairs of a weight and a ``Loss``.
    """

    def __init__(self, terms: Iterable[tuple[float, Loss]]) -> None:
        super().__init__()
        terms = list(terms)
        if not terms:
            raise ValueError('A sum needs a term, as in torchiqa.loss({"ssim": 1}).')
        if len(reductions := {term.reduction for _, term in terms}) > 1:
            raise ValueError(
                f"The terms have the reductions {' and '.join(sorted(reductions))}. Give them one."
            )
        self.weights = [checks.require_between("A loss's weight", weight) for weight, _ in terms]
        self.terms: Any = nn.ModuleList(term for _, term in terms)
        self._last: list[tuple[Tensor, float]] = []

    @property
    def reduction(self) -> str:
        return self.terms[0].reduction

    def weighted_terms(self) -> list[tuple[float, Loss]]:
        return list(zip(self.weights, self.terms, strict=True))

    @property
    def last(self) -> dict[str, Tensor]:
        """Each term's value in the last call, before its weight, and reduced as the sum is.

        They are detached, and stay on the device: nothing waits until you read one.
        """
        found: dict[str, Tensor] = {}
        for k, (term, (value, scale)) in enumerate(zip(self.terms, self._last, strict=False), 1):
            name = term.label(term.name)
            found[f"{name} ({k})" if name in found else name] = (
                _reduced(value, self.reduction) * scale
            )
        return found

    def __repr__(self) -> str:
        parts = [f"{weight:g} * {term.label()}" for weight, term in self.weighted_terms()]
        return f"LossSum({' + '.join(parts)}, reduction={self.reduction})"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_last": []}

    def forward(
        self,
        prediction: Images,
        target: Images | None = None,
        mask: Tensor | None = None,
        *,
        data_range: Any = None,
    ) -> Tensor:
        """The weighted sum. ``last`` then has each term before its weight.

        Args:
            prediction: (N, C, H, W).
            target: The same, or one for the whole batch.
            mask: How much each pixel counts.
            data_range: The range for this call alone. A tensor gives each image its own.
        """
        terms, reduction = list(self.terms), self.reduction
        if not any(term.metric.needs_reference for term in terms):
            terms[0].metric.require_reference(target, False)
        inputs = [
            (prediction, target if term.metric.needs_reference else None, mask, data_range)
            for term in terms
        ]
        pairs = _shared_pairs(terms, inputs)
        parts, values = self._one_pass(pairs, inputs)
        called = []
        for k, (weight, term) in enumerate(self.weighted_terms()):
            if k in values:
                continue
            if k in pairs:
                value = term.unreduced(inputs[k], pairs[k])
                parts.append(value * weight)
            else:
                term._told = True  # The sum warns for its terms.
                ranged = {} if data_range is None else {"data_range": data_range}
                value = term(*inputs[k][:3], **ranged)
                called.append(value * weight)
            values[k] = (value.detach(), 1.0)
        if not is_transformed():
            self._last[:] = [values[k] for k in range(len(terms))]
        if not self._told:
            self._warn_if_grey(prediction)
        if reduction == "map":
            return added_maps(parts + called)
        called += [_reduced(sum(parts[1:], parts[0]), reduction)] if parts else []
        return sum(called[1:], called[0])

    def _one_pass(self, pairs: dict[int, Pair], inputs: list[tuple]) -> tuple[list, dict]:
        """The weighted sum of L1 and of a term whose kernel also gives it; and the two values."""
        terms, weights = self.terms, self.weights
        plain = [k for k in pairs if weights[k] > 0 and not terms[k].l1]
        pixels = [k for k in plain if terms[k].metric.is_l1()]
        if not pixels or self.reduction == "map":
            return [], {}
        pixel = pixels[0]
        span = 1.0 if terms[pixel].in_recipe else pairs[pixel].unit * PEAK
        for k in () if isinstance(span, Tensor) else plain:
            metric, pair = terms[k].metric, pairs[k]
            if pair.distorted is not pairs[pixel].distorted or not metric.joins_l1(pair):
                continue
            total = weights[k] + weights[pixel] * span
            if not math.isclose(share := weights[pixel] * span / total, 1):
                mixed, lost, error = metric.loss_with_l1(pair, share, *inputs[k][:2])
                values = {k: (lost, 1 / (1 - share)), pixel: (error, span / share)}
                return [mixed if total == 1 else mixed * total], values
        return [], {}


def _shared_pairs(terms: list[Loss], inputs: list[tuple]) -> dict[int, Pair]:
    """The inputs of each term that need not be called, read once for all that read them alike."""
    prediction, target, mask, _ = inputs[0]
    images = [unwrapped(t) for t in (prediction, target) if t is not None]
    unusual = mask is not None or any(isinstance(t, Tensor) and t.is_complex() for t in images)
    plain = [k for k, t in enumerate(terms) if type(t) is Loss and not private.is_observed(t)]
    read: list[tuple[tuple, Pair]] = []
    pairs = {}
    # A metric with windows goes first, for it may find that the values need float64.
    for pointwise in (False, True):
        for k in (k for k in plain if terms[k].metric.pointwise == pointwise):
            metric = terms[k].metric
            key = (metric.needs_reference, *metric.reading(unusual))
            if alike := [pair for known, pair in read if known == key]:
                first = alike[0]
            else:
                first = metric.read_inputs(*inputs[k])
                first.shared = {}
                read.append((key, first))
            metric.require_inputs(*inputs[k][1:3])
            pairs[k] = metric.reread(first)
            pairs[k].shared = first.shared
    return pairs
