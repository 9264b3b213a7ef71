"""The base class of all metrics, and the loss that each one offers."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchiqa.core import fusion, private
from torchiqa.core.configured import is_plain
from torchiqa.core.local import LocalMap
from torchiqa.core.losses import Loss, added_maps
from torchiqa.core.picture import PEAK, Pair
from torchiqa.core.reader import DOUBLES, Images, Reader, unwrapped
from torchiqa.core.spec import format_value


class About(NamedTuple):
    """What ``torchiqa list`` and the docs say of a named metric."""

    paper: str
    range: str
    training: str = ""
    """Free text for your own metric. ``docs/recipes.md`` has the trials of the built-in ones."""
    verified: str = ""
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
    citation: ClassVar[str] = ""
    """Where its paper is: ``doi:...``, ``arXiv:...``, an address, or else the title."""
    role: ClassVar[str] = "metric"
    spreads_nan: bool = False
    """Whether the arithmetic alone carries any NaN pixel into the score."""
    recipe_form: str = ""
    """What ``recipe_loss`` is, where it is not ``loss``."""
    fitted: tuple[Any, str] | None = None
    """The model that its parameters were loaded from, and that model's digest."""

    @property
    def spec(self) -> str:
        return self._with_model(super().spec)

    def _with_model(self, spec: str) -> str:
        if self.fitted is None:
            return spec
        return f"{spec}{',' if '=' in spec else ':'}model={format_value(self.fitted[0])}"

    def learnable(self) -> list[str]:
        """The names of the options that a gradient can change."""
        return [key for key, option in self.declared.items() if option.learnable]

    def implied(self) -> dict[str, Any]:
        """The numbers that options stand for while they are ``None``."""
        return {}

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
        origins += self.fitted[1:] if self.fitted else ()
        return " ".join([self.spec, *origins]) if self.builtin or self.origin else None

    def score(self, pair: Pair) -> Tensor:
        """What a subclass writes: one score for each image.

        Args:
            pair: The checked images. ``pair.planes()`` gives both on 0..255.
        """
        raise NotImplementedError(f"{type(self).__name__} must write score(self, pair).")

    def loss(self, pair: Pair) -> Tensor:
        """``1 - score`` for a similarity, the score for a distance; turned if no-reference."""
        score = self.score(pair)
        if not self.higher_is_better:
            return score
        return 1 - score if self.needs_reference else -score

    def recipe_loss(self, pair: Pair) -> Tensor:
        """The term that ``torchiqa.loss`` scales, and adds to L1."""
        return self.loss(pair)

    def recipe_share(self) -> float:
        """That term's share of the recipe's gradient. A plain error of each pixel needs no L1."""
        return 1.0 if self.pointwise and self.color == "channels" else 0.5

    def guide(self, pair: Pair) -> Tensor:
        """Where the score has plateaus, a form without them that leads a synthesis upward."""
        return self.score(pair)

    def mixed_loss(self, pair: Pair, l1: float) -> Tensor:
        """``(1 - l1) * loss + l1 * mean |distorted - reference|``, on the range [0, 1]."""
        error = _absolute_error(pair)
        local = LocalMap(error) if pair.mask is None else LocalMap(error).weighted(pair.mask)
        return (1 - l1) * self.loss(pair) + l1 * local.mean()

    def is_l1(self) -> bool:
        """Whether its loss is the plain mean absolute error, which another kernel may compute."""
        return False

    def joins_l1(self, pair: Pair) -> bool:
        """Whether ``terms_with_l1`` gives its loss and L1 from one pass over this pair."""
        return False

    def terms_with_l1(self, pair: Pair, l1: float) -> Tensor:
        """``mixed_loss``, and then its two weighted terms: (3, N)."""
        raise NotImplementedError

    def loss_with_l1(self, pair: Pair, l1: float, *given: Images) -> tuple[Tensor, Tensor, Tensor]:
        rows = self._as_given(self.run_on(partial(self.terms_with_l1, l1=l1), pair).T, *given)
        return rows[..., 0], rows.detach()[..., 1], rows.detach()[..., 2]

    def require_loss_map(self) -> None:
        raise ValueError(
            f"The loss of {self.name} is not the mean of a map, so it has no value at each pixel. "
            'Use reduction="map" with ssim, l1, mse, or any map with +mean, such as gms+mean.'
        )

    def local_loss(self, pair: Pair) -> Tensor:
        """The loss at each position, times the mask there: (N, C, h, w)."""
        raise NotImplementedError

    def loss_map(self, pair: Pair, l1: float, *given: Images) -> Tensor:
        self.require_loss_map()
        losses = self.run_on(self.local_loss, pair).mean(1, keepdim=True)
        if l1:
            error = _absolute_error(pair) * (1 if pair.mask is None else pair.mask)
            losses = added_maps([(1 - l1) * losses, l1 * error.mean(1, keepdim=True)])
        return self._as_given(losses, *given)

    def local(self, pair: Pair) -> LocalMap:
        raise ValueError(f"{self.name} has no local map. Use one that has, such as ssim or gmsd.")

    def forward(
        self,
        distorted: Images,
        reference: Images | None = None,
        mask: Tensor | None = None,
        *,
        data_range: Any = None,
    ) -> Tensor:
        """Scores of shape (N,), or (N, T) for video.

        An image with an empty mask or a range of 0 gives NaN: leave it out.

        Args:
            distorted: (N, C, H, W), or one image without N.
            reference: The same, or one for the whole batch. None for a no-reference metric.
            mask: How much each pixel counts: (H, W), (N, 1, H, W) or (N, C, H, W).
            data_range: The range for this call alone. A tensor gives each image its own.
        """
        return self.per_image(self.score, distorted, reference, mask, data_range, marks_blanks=True)

    def map(
        self,
        distorted: Images,
        reference: Images | None = None,
        mask: Tensor | None = None,
        *,
        data_range: Any = None,
    ) -> Tensor:
        """Local quality of shape (N, 1, h, w), averaged over channels.

        Args:
            distorted: (N, C, H, W), or one image without N.
            reference: The same, or one for the whole batch. None for a no-reference metric.
            mask: How much each pixel counts: (H, W), (N, 1, H, W) or (N, C, H, W).
            data_range: The range for this call alone. A tensor gives each image its own.
        """
        pair = self.read_inputs(distorted, reference, mask, data_range)
        values = self.run_on(self.local, pair.folded() if self._folds else pair).values
        values = pair.unfolded(values) if self._folds else values
        return self._as_given(values.mean(1, keepdim=True), distorted, reference)

    def as_loss(self, reduction: str = "mean", l1: float = 0.0) -> Loss:
        """A module to minimise: see ``Loss``. ``torchiqa.loss`` makes a whole recipe of it.

        Args:
            reduction: ``mean``, ``sum``, ``none`` or ``map``.
            l1: The share of the mean absolute error to mix in.
        """
        return Loss(self, reduction, l1)

    def per_image(
        self,
        work: Callable[[Pair], Tensor],
        distorted: Images,
        reference: Images | None,
        mask: Tensor | None,
        data_range: Any = None,
        *,
        pair: Pair | None = None,
        marks_blanks: bool = False,
    ) -> Tensor:
        """``work`` on the checked inputs, under the contracts for NaN, dtype, channels and video.

        With ``marks_blanks``, an image with an empty mask or a range of 0 gets NaN.
        """
        if pair is None:
            if mask is not None or self.needs_reference == (reference is None):
                self.require_inputs(reference, mask)
            pair = self.read(distorted, reference, mask, data_range)
        if self._folds:
            work = partial(self._by_channel, work)
        if pair.distorted.data.shape[0] == 0:
            result = pair.distorted.levels().flatten(1).sum(1)
        elif pair.backend == fusion.state.backend and not private.is_autocast_on():
            result = work(pair)
        else:
            result = self.run_on(work, pair)
        for data in () if self.spreads_nan else pair.tensors():
            if data.is_floating_point():
                total = data.detach().sum(tuple(range(1, data.dim())), dtype=result.dtype)
                result = result.add(total.view(-1, *[1] * (result.dim() - 1)), alpha=0)
        if pair.mask is not None and not pair.mask.is_cpu:  # There it is checked only once.
            result = result + (pair.mask.detach().flatten(1).amin(1).sqrt() * 0)
        if marks_blanks and pair.mask is not None:
            result = _marked(result, (pair.mask == 0).flatten(1).all(1))
        if marks_blanks and isinstance(pair.unit, Tensor):
            result = _marked(result, pair.unit.flatten() == 0)
        if self.video or pair.distorted.dtype == torch.float64:
            return self._as_given(result, distorted, reference)
        return result

    def _by_channel(self, work: Callable[[Pair], Tensor], pair: Pair) -> Tensor:
        found = work(pair.folded())
        if found.dim() == 1:
            return pair.channel_mean(pair.unfolded(found[:, None]))
        self.require_one_plane(pair)
        return found

    def require_one_plane(self, pair: Pair) -> None:
        if self._folds and pair.distorted.data.shape[1] > 1:
            raise ValueError(
                f"This result of {self.name} is for one plane, and has no mean over channels. "
                "Leave out color, or give one channel at a time."
            )

    def _as_given(self, result: Tensor, distorted: Images, reference: Any = None) -> Tensor:
        given = [unwrapped(images) for images in (distorted, reference) if images is not None]
        if not any(images.dtype in DOUBLES for images in given):
            result = result.float().to(given[0].device)
        if self.video:
            return result.unflatten(0, (given[0].shape[0] if given[0].dim() == 5 else 1, -1))
        return result

    def read_inputs(
        self, distorted: Images, reference: Any, mask: Tensor | None, data_range: Any
    ) -> Pair:
        self.require_inputs(reference, mask)
        return self.read(distorted, reference, mask, data_range)

    def require_inputs(self, reference: Any, mask: Tensor | None) -> None:
        self.require_reference(reference, self.needs_reference)
        if mask is not None and not self.takes_mask:
            raise ValueError(
                f"{self.name} takes no mask. Crop the images, or use ms_ssim, adm, or a map "
                "with a pooling that is a subclass of Pooling."
            )


def _absolute_error(pair: Pair) -> Tensor:
    return (pair.distorted.levels() - pair.reference.levels()).abs() / PEAK


def _marked(scores: Tensor, blank: Tensor) -> Tensor:
    return scores.masked_fill(blank.view(-1, *[1] * (scores.dim() - 1)), torch.nan)
