"""Metrics as things to minimise.

A *term* is one metric's loss, a ``Loss``. A ``LossSum`` adds weighted terms. Both are evaluated by
``_weighted_sum``, for which a lone ``Loss`` is a sum of one term.
"""

import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from torchiqa.core import checks, crops, torch_internals
from torchiqa.core.image_module import run
from torchiqa.core.inputs import masks
from torchiqa.core.inputs.pair import PEAK, Images, Pair, unwrapped
from torchiqa.core.inputs.prepare import prepare_each
from torchiqa.core.local import LocalMap
from torchiqa.core.part import Part, can_skip
from torchiqa.core.schedule import Weights
from torchiqa.core.tracing import is_transformed

REDUCTIONS = ("mean", "sum", "none", "map", "pixels")
_MEANS = ("mean", "pixels")


_Value = tuple[Tensor, Any, float]
"""A term's own value in a call, as ``losses[index] / weight``. It is worked out only if read."""


class _Arithmetic(Part):
    """``a + b`` and ``0.5 * a`` make a ``LossSum`` of the very same terms."""

    _colour_is_settled = False
    """Whether a call has shown if it sees colour, or a sum that holds it warns in its place."""

    def _weighted_terms(self) -> list[tuple[float, "Loss"]]:
        raise NotImplementedError

    def __add__(self, other: Any) -> "LossSum":
        if isinstance(other, _Arithmetic):
            return LossSum(self._weighted_terms() + other._weighted_terms())
        if isinstance(other, Real) and other == 0:  # Where Python's sum starts.
            return LossSum(self._weighted_terms())
        raise TypeError(
            f"A loss adds to another loss, not to {type(other).__name__}. Use metric.as_loss(), "
            "or torchiqa.wrap(f, higher_is_better=False).as_loss() for your own function."
        )

    __radd__ = __add__

    def __mul__(self, factor: float) -> "LossSum":
        factor = checks.require_between("A loss's weight", factor)
        return LossSum([(factor * weight, term) for weight, term in self._weighted_terms()])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "LossSum":
        return self * (1 / divisor)

    def _warn_if_grey(self, prediction: Images) -> None:
        """Once, after the first colour image, if no term holds its colours to the target's."""
        if torch.compiler.is_compiling() or unwrapped(prediction).shape[-3:-2] != (3,):
            return
        self._colour_is_settled = True
        terms = [term for weight, term in self._weighted_terms() if weight]
        terms = [term for term in terms if term.metric.needs_reference] or terms
        if terms and all(not term.l1 and term.metric._is_grey() for term in terms):
            first = terms[0].metric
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
        reduction: The ``mean`` or the ``sum`` over the images, ``none`` for each image's loss,
            ``pixels`` for a mean in which each image counts by its valid pixels, or ``map`` for
            each position's loss: (N, 1, h, w).
        l1: The share of the mean absolute error.
    """

    name = ""
    """What a sum's ``last`` calls it, if not by its metric's spec."""
    _in_recipe = 0
    """The edition of the recipe that it is in, if any. It then takes the metric's form for
    recipes and small crops, with errors as shares of the range."""

    def __init__(self, metric: Any, reduction: str = "mean", l1: float = 0.0) -> None:
        super().__init__()
        self.metric = metric
        self.reduction = checks.require_choice("reduction", reduction, REDUCTIONS)
        self.l1 = checks.require_between("l1", l1, 0, 1)
        if self.l1 and not metric.needs_reference:
            raise ValueError(f"l1 needs a reference, and {metric.name} takes none. Leave l1 out.")
        if self.reduction == "map":
            metric._require_loss_map()

    def forward(
        self,
        prediction: Images,
        target: Images | None = None,
        mask: Tensor | None = None,
        *,
        weight: Tensor | None = None,
        data_range: Any = None,
    ) -> Tensor:
        """The loss, reduced as ``reduction`` says.

        Args:
            prediction: (N, C, H, W).
            target: The same, or one for the whole batch.
            mask: How much each pixel counts. Those of 0 are hidden.
            weight: How much each position of the map counts, while both images stay whole.
            data_range: The range for this call alone. A tensor gives each image its own.
        """
        mask = mask if weight is None else masks.joined(mask, weight)
        total, _ = _weighted_sum([self], [1.0], [True], prediction, target, mask, data_range)
        if not self._colour_is_settled:
            self._warn_if_grey(prediction)
        return total

    def _weighted_terms(self) -> list[tuple[float, "Loss"]]:
        return [(1.0, self)]

    def extra_repr(self) -> str:
        return f"reduction={self.reduction}" + (f", l1={self.l1:g}" if self.l1 else "")

    def _description(self, name: str = "") -> str:
        """The metric's spec, or ``name``; and the form in which this term takes it."""
        name = name or self.metric.spec
        if self.l1:
            return f"{name} (l1={self.l1:g})"
        has_form = self._in_recipe >= self.metric._recipe_since and self.reduction != "map"
        form = self.metric._recipe_form if has_form else ""
        return f"{name} ({form})" if form else name


class LossSum(_Arithmetic):
    """A weighted sum of losses, as ``torchiqa.loss``, ``a + b`` and ``0.5 * a`` make it.

    ``terms`` holds the losses, and ``weights`` is a list that you may change between steps. Terms
    read the images once, and share greys, pyramids and maps. L1 and SSIM take one pass together.
    A term that needs no reference gets the prediction alone, and one of weight 0 is not computed.
    Once a weight has been set, ``state_dict`` holds them all.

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
        self.weights = [weight for weight, _ in terms]
        self.terms: Any = nn.ModuleList(term for _, term in terms)
        self._last: list[_Value | None] = [None] * len(terms)

    @property
    def weights(self) -> list:
        return self._weights

    @weights.setter
    def weights(self, values: Iterable) -> None:
        if "_weights" in vars(self):
            self._weights[:] = values
        else:
            self._weights = Weights(values)
            self._as_tensors = self._weights.tensors

    def __getstate__(self) -> dict[str, Any]:
        state = {
            k: v for k, v in super().__getstate__().items() if k not in ("_weights", "_as_tensors")
        }
        return state | {"weights": list(self._weights), "is_scheduled": self._weights.is_scheduled}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.weights = vars(self).pop("weights")
        self._weights.is_scheduled = vars(self).pop("is_scheduled", False)
        self._last = self._last or [None] * len(self._weights)

    def _keys(self, prefix: str) -> list[str]:
        """Of the weights in a ``state_dict``: by each term's metric, whatever their order."""
        names = [term.metric.name for term in self.terms]
        repeats = (names[:k].count(name) or "" for k, name in enumerate(names))
        return [f"{prefix}weights.{name}{n}" for name, n in zip(names, repeats, strict=True)]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update(zip(self._keys(prefix), self._weights.saved(), strict=False))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        for index, key in enumerate(self._keys(prefix)):
            if key in state_dict:
                self._weights.restore(index, state_dict.pop(key))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def forward(
        self,
        prediction: Images,
        target: Images | None = None,
        mask: Tensor | None = None,
        *,
        weight: Tensor | None = None,
        data_range: Any = None,
    ) -> Tensor:
        """The weighted sum. ``last`` then has each term before its weight.

        Args:
            prediction: (N, C, H, W).
            target: The same, or one for the whole batch.
            mask: How much each pixel counts. Those of 0 are hidden.
            weight: How much each position of the map counts, while both images stay whole.
            data_range: The range for this call alone. A tensor gives each image its own.
        """
        terms = list(torch_internals.children(torch_internals.children(self)["terms"]).values())
        inline = [True] * len(terms) if can_skip(*terms) else [can_skip(term) for term in terms]
        mask = mask if weight is None else masks.joined(mask, weight)
        is_compiling = torch.compiler.is_compiling()
        weights = self._as_tensors if is_compiling else self._weights
        total, values = _weighted_sum(terms, weights, inline, prediction, target, mask, data_range)
        if not is_transformed():
            self._last[:] = values
        if not is_compiling and not self._colour_is_settled:
            self._warn_if_grey(prediction)
        return total

    @property
    def reduction(self) -> str:
        return self.terms[0].reduction

    @property
    def last(self) -> dict[str, Tensor]:
        """Each term's value in the last call, before its weight, and reduced as the sum is.

        They are detached, and stay on the device: nothing waits until you read one. A term that
        was not computed is NaN.
        """
        found: dict[str, Tensor] = {}
        last = self._last if any(self._last) else []
        for k, (term, value) in enumerate(zip(self.terms, last, strict=False), 1):
            name = term._description(term.name)
            found[f"{name} ({k})" if name in found else name] = (
                torch.tensor(torch.nan)
                if value is None
                else _reduced(value[0][value[1]], self.reduction) / value[2]
            )
        return found

    def _weighted_terms(self) -> list[tuple[float, Loss]]:
        return list(zip(self.weights, self.terms, strict=True))

    def __repr__(self) -> str:
        parts = [f"{weight:g} * {term._description()}" for weight, term in self._weighted_terms()]
        return f"LossSum({' + '.join(parts)}, reduction={self.reduction})"


def _weighted_sum(
    terms: Sequence[Loss],
    weights: Sequence[float],
    inline: Sequence[bool],
    prediction: Images,
    target: Images | None,
    mask: Tensor | None,
    data_range: Any,
) -> tuple[Tensor, list[_Value | None]]:
    """The reduced sum, and each term's value.

    An ``inline`` term is evaluated here, and shares work with the others. The rest are called.
    """
    if len(weights) != len(terms):
        raise ValueError(f"There are {len(weights)} weights for {len(terms)} terms.")
    if len(terms) > 1 and (idle := _idle(terms, weights)):
        kept = [k for k in range(len(terms)) if k not in idle]
        parts: Any = ([each[k] for k in kept] for each in (terms, weights, inline))
        takes_target = any(terms[k].metric.needs_reference for k in kept)
        total, found = _weighted_sum(
            *parts, prediction, target if takes_target else None, mask, data_range
        )  # type: ignore[call-arg]
        return total, [found[kept.index(k)] if k in kept else None for k in range(len(terms))]
    reduction = terms[0].reduction
    metrics = [torch_internals.children(term)["metric"] for term in terms]
    pairs = _read(terms, metrics, inline, prediction, target, mask, data_range)
    values: list[Any] = [None] * len(terms)
    each = reduced = None  # The sum so far, of each image's losses and of those already reduced.
    if len(terms) > 1 and reduction != "map":
        both = _l1_in_one_pass(terms, metrics, weights, pairs, reduction, values)
        each, reduced = (None, both) if reduction in _MEANS else (both, None)
    for k, term in enumerate(terms):
        if values[k] is not None:
            continue
        metric, pair = metrics[k], pairs[k]
        if pair is None:
            losses = _by_calling(term, metric, prediction, target, mask, data_range)
        elif metric._loss_calls_forward:
            losses = _through_forward(term, metric, pair, prediction, target, mask, data_range)
        else:
            losses = _losses(term, metric, pair)
        if pair is not None and pair.mask is not None and reduction != "map":
            losses = _by_valid_pixels(losses, pair, reduction)
        if pair is None or not losses.dim():
            reduced = _added(reduced, weights[k], losses, reduction)
        else:
            each = _added(each, weights[k], losses, reduction)
        values[k] = losses.detach(), ..., 1.0
    if each is not None:
        reduced = _added(reduced, 1.0, _reduced(each, reduction), reduction)
    return reduced, values  # type: ignore[return-value]


def _idle(terms: Sequence[Loss], weights: Sequence[Any]) -> list[int]:
    """The terms of weight 0, but for one if all are, and for those that have parameters to train.

    ``DistributedDataParallel`` expects a gradient for each of those.
    """
    idle = [k for k, weight in enumerate(weights) if not isinstance(weight, Tensor) and not weight]
    idle = [k for k in idle if not any(p.requires_grad for p in terms[k].parameters())]
    return idle[1:] if len(idle) == len(terms) else idle


def _by_valid_pixels(losses: Tensor, pair: Pair, reduction: str) -> Tensor:
    """An image with none counts 0. For ``pixels``, each counts by its share of the batch's."""
    assert pair.mask is not None
    if reduction != "pixels" and pair.holes is None:  # An empty mask has made the images equal.
        return losses
    counts = pair.for_caller(pair.mask.flatten(1).mean(1).expand(losses.numel()))
    if reduction == "pixels":
        return losses * (counts / counts.mean().masked_fill(~counts.any(), 1))
    return losses * (counts > 0)


def _by_calling(
    term: Loss, metric: Any, prediction: Images, target: Any, mask: Any, data_range: Any
) -> Tensor:
    if not torch.compiler.is_compiling():
        term._colour_is_settled = True  # The sum warns for its terms.
    given = {"mask": None} | masks.keywords(mask)
    inputs = prediction, target if metric.needs_reference else None, given.pop("mask")
    return term(*inputs, **given, **({} if data_range is None else {"data_range": data_range}))


def _read(
    terms: Sequence[Loss],
    metrics: Sequence[Any],
    inline: Sequence[bool],
    prediction: Images,
    target: Images | None,
    mask: Tensor | None,
    data_range: Any,
) -> list[Pair | None]:
    """Each inline term's pair."""
    policies, takes_target = [], target is None
    for term, metric, is_inline in zip(terms, metrics, inline, strict=True):
        is_lenient = term._in_recipe and not term.l1 and term.reduction != "map"
        policy = metric._recipe_policy if is_lenient else metric._policy
        takes_target |= policy.needs_reference
        if is_inline:
            policies.append(policy)
    if not takes_target:
        metrics[0]._policy.require_arguments(target, None)
    pairs: list[Any] = prepare_each(policies, prediction, target, mask, data_range)
    return pairs if all(inline) else [pairs.pop(0) if is_inline else None for is_inline in inline]


def _losses(term: Loss, metric: Any, pair: Pair) -> Tensor:
    """A term's loss for each image, or for each position."""
    if term._in_recipe:
        pair.unit = 1 / PEAK
    if term.reduction == "map":
        metric._require_loss_map()
        losses = run(metric._local_loss, pair).mean(1, keepdim=True)
        if term.l1:
            error = (
                _absolute_error(pair) if pair.mask is None else _absolute_error(pair) * pair.mask
            )
            losses = _added((1 - term.l1) * losses, term.l1, error.mean(1, keepdim=True), "map")
        return pair.for_caller(losses)
    if not term.l1:
        work = partial(_in_recipe, metric, term._in_recipe) if term._in_recipe else metric.loss
        return metric._per_image(work, pair)
    if can_skip(metric) and (both := _with_l1(metric, pair, 1 - term.l1, term.l1, term.reduction)):
        return both[0]
    return metric._per_image(partial(_mixed, metric, term.l1), pair)


def _in_recipe(metric: Any, edition: int, pair: Pair) -> Tensor:
    if metric._recipe_policy is not metric._policy:
        pair = crops.mirrored(pair, metric._recipe_size())
    return metric._recipe_loss(pair) if edition >= metric._recipe_since else metric.loss(pair)


def _mixed(metric: Any, l1: float, pair: Pair) -> Tensor:
    return (1 - l1) * metric.loss(pair) + l1 * _mean_absolute_error(pair)


def _through_forward(
    term: Loss, metric: Any, pair: Pair, prediction: Images, target: Any, mask: Any, data_range: Any
) -> Tensor:
    """A user's ``forward`` gets only the arguments that were given."""
    images = (prediction, target) if metric.needs_reference else (prediction,)
    named = masks.keywords(mask) | {"data_range": data_range}
    scores = metric(*images, **{key: value for key, value in named.items() if value is not None})
    if (blanks := pair.blanks()) is None:
        losses = metric._loss_of_scores(scores)
    else:  # Their scores are NaN, and their losses 0.
        blanks = pair.for_caller(blanks.expand(scores.numel())).bool()
        losses = metric._loss_of_scores(scores.masked_fill(blanks, 0)).masked_fill(blanks, 0)
    if not term.l1:
        return losses
    return (1 - term.l1) * losses + term.l1 * pair.for_caller(_mean_absolute_error(pair))


def _with_l1(
    metric: Any, pair: Pair, weight: Any, l1: Any, reduction: str
) -> tuple[Tensor, Tensor] | None:
    """``weight × loss + l1 × L1 on [0, 1]`` and those two products, if one pass can give them.

    That pass calls none of the metric's parts, and also takes any mean over the batch.
    """
    if pair.mask is not None or type(weight) not in (int, float) or type(l1) not in (int, float):
        return None
    work = partial(metric._loss_with_l1, weight=weight, l1=l1, averaged=reduction in _MEANS)
    both = run(work, pair) if weight and l1 else None
    return (pair.for_caller(both[0]), pair.for_caller(both[1])) if both else None


def _l1_in_one_pass(
    terms: Sequence[Loss],
    metrics: Sequence[Any],
    weights: Sequence[float],
    pairs: Sequence[Pair | None],
    reduction: str,
    values: list[Any],
) -> Tensor | None:
    """The weighted sum of an L1 term and another, by ``_with_l1``. It fills in their ``values``."""
    for j, pixels in enumerate(pairs):
        if pixels is None or not metrics[j]._is_l1 or terms[j].l1:
            continue
        span = 1.0 if terms[j]._in_recipe else pixels.unit * PEAK  # L1 is in the images' units.
        for k, pair in enumerate(pairs):
            if k == j or pair is None or pair.distorted is not pixels.distorted or terms[k].l1:
                continue
            if both := _with_l1(metrics[k], pair, weights[k], weights[j] * span, reduction):
                values[k], values[j] = (
                    (both[1], (..., 0), weights[k]),
                    (both[1], (..., 1), weights[j]),
                )
                return both[0]
    return None


def _absolute_error(pair: Pair) -> Tensor:
    return (pair.distorted.levels() - pair.reference.levels()).abs() / PEAK


def _mean_absolute_error(pair: Pair) -> Tensor:
    local = LocalMap(_absolute_error(pair))
    return (local if pair.mask is None else local.weighted(pair.mask)).mean()


def _added(total: Tensor | None, weight: float, losses: Tensor, reduction: str) -> Tensor:
    """``total + weight × losses``, in as few operations as that takes."""
    if isinstance(weight, Tensor):
        losses, weight = (losses * weight).to(losses.dtype), 1.0
    if total is None:
        return losses if weight == 1 else losses * weight
    if reduction == "map" and total.shape[-2:] != losses.shape[-2:]:
        sizes = " and ".join("×".join(map(str, values.shape[-2:])) for values in (total, losses))
        raise ValueError(
            f'With reduction="map" the terms are added pixel by pixel, but their maps are {sizes}. '
            "Give each map padding=reflect and downsample=1, so that it keeps the images' size."
        )
    return total.add(losses, alpha=weight)


def _reduced(losses: Tensor, reduction: str) -> Tensor:
    if reduction in _MEANS:
        return losses.mean()
    return losses.sum() if reduction == "sum" else losses
