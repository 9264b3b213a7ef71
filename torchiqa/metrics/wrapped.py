"""Outside metrics."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchiqa.core import checks
from torchiqa.core.configured import differences
from torchiqa.core.metric import Metric
from torchiqa.core.picture import PEAK, Pair
from torchiqa.core.reader import COLORS
from torchiqa.core.spec import format_spec
from torchiqa.kernels import shrink


class Wrapped(Metric):
    """A function or module from elsewhere, with torchiqa's inputs, options and contracts.

    The loss is ``|f(distorted, reference) - f(reference, reference)|``, so beating the reference
    is no reward.
    """

    default_color = "channels"
    colors = COLORS

    def __init__(
        self,
        function: Callable,
        higher_is_better: bool,
        needs_reference: bool,
        name: str,
        **options: Any,
    ) -> None:
        self.name = name
        super().__init__(**options)
        self._held = (function,)  # In a tuple, a module stays out of state_dict and of casts.
        self.higher_is_better = checks.require_flag("higher_is_better", higher_is_better)
        self.needs_reference = checks.require_flag("needs_reference", needs_reference)

    @property
    def function(self) -> Callable:
        return self._held[0]

    @property
    def spec(self) -> str:
        shown = differences(self.options(), self.defaults())
        shown.pop("backend", None)
        if ":" in self.name:
            for key, assumed in (("higher_is_better", None), ("needs_reference", True)):
                if getattr(self.function, key, assumed) != getattr(self, key):
                    shown[key] = getattr(self, key)
        return format_spec(self.name, shown)

    def fingerprint(self) -> str | None:
        return self.origin and f"{self.spec} {self.origin}"

    def score(self, pair: Pair) -> Tensor:
        x, y = (picture.levels() / PEAK for picture in shrink.both(pair))
        if isinstance(self.function, nn.Module):
            self.function.to(x.device)
        inputs = (x, y.expand_as(x)) if self.needs_reference else (x,)
        scores = torch.as_tensor(self.function(*inputs))
        if scores.numel() == 1 and len(x) > 1:  # It averages over the batch.
            singles = zip(*(images.split(1) for images in inputs), strict=True)
            scores = torch.stack([torch.as_tensor(self.function(*single)) for single in singles])
        if scores.numel() != len(x):
            raise ValueError(
                f"{self.name} returned shape {tuple(scores.shape)} for {len(x)} images. It must "
                "return one score per image."
            )
        return scores.flatten().to(x.device, x.dtype)

    def loss(self, pair: Pair) -> Tensor:
        if not self.needs_reference:
            return super().loss(pair)
        best = self.score(pair.of(pair.reference, pair.reference))
        score = self.score(pair)
        # An infinite best, as PSNR has, is approached through the exponential.
        endless = best.isinf()
        gap = (score.masked_fill(endless, 0) - best.masked_fill(endless, 0)).abs()
        toward = -score if self.higher_is_better else score
        return torch.where(endless, (toward.masked_fill(~endless, 0) / 10).exp(), gap)


def wrap(
    function: Callable,
    higher_is_better: bool,
    needs_reference: bool = True,
    name: str | None = None,
    **options: Any,
) -> Wrapped:
    """Make a metric of ``function(distorted, reference)``, or of ``function(image)``.

    It receives floats on [0, 1] of shape (N, C, H, W). It returns N scores, or one for the batch,
    in which case it is called image by image.

    >>> mae = wrap(torch.nn.functional.l1_loss, higher_is_better=False, name="mae")
    >>> mae(torch.ones(2, 1, 8, 8), torch.zeros(1, 1, 8, 8))
    tensor([1., 1.])
    """
    if not callable(function):
        raise TypeError(f"wrap needs a function or a module, not {type(function).__name__}.")
    named = function if hasattr(function, "__qualname__") else type(function)
    name = name or f"{named.__module__}:{named.__qualname__}"
    return Wrapped(function, higher_is_better, needs_reference, name, **options)
