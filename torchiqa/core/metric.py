"""The base class of all metrics, and the loss that each one offers."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchiqa.core import checks, fusion, private
from torchiqa.core.configured import is_plain
from torchiqa.core.local import LocalMap
from torchiqa.core.picture import PEAK, Pair
from torchiqa.core.reader import DOUBLES, Images, Reader, unwrapped


class About(NamedTuple):
    """What ``torchiqa list`` and the docs say of a named metric."""

    paper: str
    range: str
    training: str
    verified: str
    caveat: str = ""


class Metric(Reader):
    """Images in, one score per image out.

    A subclass sets ``name`` and ``higher_is_better`` and writes ``score``. It writes ``loss``
    where the default would mislead training, and ``local`` if it has a quality map.
    """

    higher_is_better: bool = True
    needs_reference: bool = True
    kind: ClassVar[str] = "full"
    takes_mask: bool = False
    about: ClassVar["About | None"] = None
    role: ClassVar[str] = "metric"
    spreads_nan: bool = False
    """Whether the arithmetic alone carries any NaN pixel into the score."""

    @property
    def map_direction(self) -> bool:
        """Whether high values of ``map`` are good."""
        return self.higher_is_better

    def prepare(self) -> None:
        """Load any model now, so that a missing one is reported before the work starts."""

    def fingerprint(self) -> str | None:
        """Text that changes whenever the scores may, or ``None`` if that cannot be known."""
        if "<" in self.spec or private.is_observed(*self.modules()):
            return None  # A tensor or a module is among its options, or a hook may change it.
        origins = [self.origin] if self.origin else []
        for part in () if origins else self.children():
            if origin := getattr(part, "origin", None):
                origins.append(origin)
            elif not is_plain(part):
                return None
        return " ".join([self.spec, *origins]) if self.builtin or self.origin else None

    def score(self, pair: Pair) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must write score(self, pair).")

    def loss(self, pair: Pair) -> Tensor:
        """``1 - score`` for a similarity, the score for a distance; turned if no-reference."""
        score = self.score(pair)
        if not self.higher_is_better:
            return score
        return 1 - score if self.needs_reference else -score

    def guide(self, pair: Pair) -> Tensor:
        """Where the score has plateaus, a form without them that leads a synthesis upward."""
        return self.score(pair)

    def mixed_loss(self, pair: Pair, l1: float) -> Tensor:
        """``(1 - l1) * loss + l1 * mean |distorted - reference|``, on the range [0, 1]."""
        error = (pair.distorted.levels() - pair.reference.levels()).abs() / PEAK
        local = LocalMap(error) if pair.mask is None else LocalMap(error).weighted(pair.mask)
        return (1 - l1) * self.loss(pair) + l1 * local.mean()

    def local(self, pair: Pair) -> LocalMap:
        raise ValueError(f"{self.name} has no local map. Use one that has, such as ssim or gmsd.")

    def forward(
        self, distorted: Images, reference: Images | None = None, mask: Tensor | None = None
    ) -> Tensor:
        """Scores of shape (N,), or (N, T) for video. An empty mask gives NaN: leave it out."""
        work = self.score if mask is None else self._masked_score
        return self.per_image(work, distorted, reference, mask)

    def _masked_score(self, pair: Pair) -> Tensor:
        assert pair.mask is not None
        scores, empty = self.score(pair), (pair.mask == 0).flatten(1).all(1)
        return scores.masked_fill(empty.view(-1, *[1] * (scores.dim() - 1)), torch.nan)

    def map(
        self, distorted: Images, reference: Images | None = None, mask: Tensor | None = None
    ) -> Tensor:
        """Local quality of shape (N, 1, h, w), averaged over channels."""
        self._require_inputs(reference, mask)
        values = self.run(self.local, distorted, reference, mask).values.mean(1, keepdim=True)
        return self._as_given(values, distorted, reference)

    def as_loss(self, reduction: str = "mean", l1: float = 0.0) -> "Loss":
        """A module to minimise. ``l1`` is the share given to the mean absolute error."""
        return Loss(self, reduction, l1)

    def per_image(
        self,
        work: Callable[[Pair], Tensor],
        distorted: Images,
        reference: Images | None,
        mask: Tensor | None,
    ) -> Tensor:
        """``work`` on the checked inputs, under the contracts for NaN, dtype and video."""
        if mask is not None or self.needs_reference == (reference is None):
            self._require_inputs(reference, mask)
        pair = self.read(distorted, reference, mask)
        if pair.distorted.data.shape[0] == 0:
            result = pair.distorted.levels().flatten(1).sum(1)
        elif pair.backend == fusion.state.backend and not private.is_autocast_on():
            result = work(pair)
        else:
            result = self.run_on(work, pair)
        for data in () if self.spreads_nan else (pair.distorted.data, pair.reference.data):
            if data.is_floating_point():
                total = data.detach().sum(tuple(range(1, data.dim())), dtype=result.dtype)
                result = result + (total * 0).view(-1, *[1] * (result.dim() - 1))
        if pair.mask is not None and not pair.mask.is_cpu:  # There it is checked only once.
            result = result + (pair.mask.detach().flatten(1).amin(1).sqrt() * 0)
        if self.video or pair.distorted.dtype == torch.float64:
            return self._as_given(result, distorted, reference)
        return result

    def _as_given(self, result: Tensor, distorted: Images, reference: Images | None) -> Tensor:
        given = [unwrapped(images) for images in (distorted, reference) if images is not None]
        if not any(images.dtype in DOUBLES for images in given):
            result = result.float()
        if self.video:
            return result.unflatten(0, (given[0].shape[0] if given[0].dim() == 5 else 1, -1))
        return result

    def _require_inputs(self, reference: Any, mask: Tensor | None) -> None:
        self.require_reference(reference, self.needs_reference)
        if mask is not None and not self.takes_mask:
            raise ValueError(
                f"{self.name} takes no mask. Crop the images, or use ms_ssim, adm, or a map "
                "with a pooling that is a subclass of Pooling."
            )


class Loss(nn.Module):
    """A metric turned into something to minimise. ``docs/training.md`` gives each one's form."""

    def __init__(self, metric: Metric, reduction: str = "mean", l1: float = 0.0) -> None:
        super().__init__()
        self.metric = metric
        self.reduction = checks.require_choice("reduction", reduction, ("mean", "sum", "none"))
        self.l1 = checks.require_between("l1", l1, 0, 1)
        if self.l1 and not metric.needs_reference:
            raise ValueError(f"l1 needs a reference, and {metric.name} takes none. Leave l1 out.")

    def forward(
        self, prediction: Images, target: Images | None = None, mask: Tensor | None = None
    ) -> Tensor:
        metric = self.metric
        work = partial(metric.mixed_loss, l1=self.l1) if self.l1 else metric.loss
        losses = metric.per_image(work, prediction, target, mask)
        if self.reduction == "none":
            return losses
        return losses.mean() if self.reduction == "mean" else losses.sum()
