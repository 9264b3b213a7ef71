"""Outside metrics."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchiqa.core import checks
from torchiqa.core.configured import Options, differences
from torchiqa.core.metric import Metric
from torchiqa.core.picture import PEAK, Pair
from torchiqa.core.reader import COLORS
from torchiqa.core.spec import format_spec


def path_of(function: Callable) -> str:
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}:{named.__qualname__}"


class Recipe:
    """An outside class or function, with the options that a spec gives it.

    It takes from ``options`` those that it has a parameter for, unless they are ``reserved``.
    """

    def __init__(self, source: Callable, options: dict[str, Any], reserved: Options) -> None:
        try:
            parameters = list(inspect.signature(source).parameters.values())
        except (TypeError, ValueError):  # It is written in C.
            parameters = []
        if not isinstance(source, type):  # A function's other parameters are the images.
            parameters = [p for p in parameters if p.default is not p.empty]
        named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        # Only what a spec could write is an option.
        simple = bool | int | float | str | tuple | None
        self.defaults = {
            p.name: p.default
            for p in named
            if p.name not in reserved
            and (isinstance(p.default, simple) or p.default is p.empty or p.name in options)
        }
        self.source = source
        self.given = {key: options.pop(key) for key in self.defaults if key in options}
        for key, default in self.defaults.items():
            if default is inspect.Parameter.empty and key not in self.given:
                raise ValueError(f"{source.__name__} needs {key}. Add {key}=... to its spec.")

    def made(self) -> Any:
        if isinstance(self.source, type):
            return self.source(**self.given)
        return partial(self.source, **self.given) if self.given else self.source

    def refuse(self, key: str) -> None:
        if key in self.defaults:
            raise ValueError(f"{self.source.__name__} took {key} when it was made. Create it anew.")

    def shown(self) -> dict[str, Any]:
        return differences(self.given, self.defaults)


class Wrapped(Metric):
    """A function or module from elsewhere, with torchiqa's inputs, options and contracts.

    The loss is ``|f(distorted, reference) - f(reference, reference)|``, so beating the reference
    is no reward.
    """

    default_color = "channels"
    colors = COLORS
    recipe: Recipe | None = None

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

    def __setattr__(self, name: str, value: Any) -> None:
        if self.recipe:
            self.recipe.refuse(name)
        super().__setattr__(name, value)

    @property
    def function(self) -> Callable:
        return self._held[0]

    def options(self) -> dict[str, Any]:
        own = {**self.recipe.defaults, **self.recipe.given} if self.recipe else {}
        return own | super().options()

    def baseline(self) -> Options:
        return {**(self.recipe.defaults if self.recipe else {}), **self.defaults()}

    @property
    def spec(self) -> str:
        shown = self.recipe.shown() if self.recipe else {}
        shown |= differences(super().options(), self.defaults())
        shown.pop("backend", None)
        if ":" in self.name:
            told = (
                self.function.func
                if isinstance(self.function, partial) and self.recipe
                else self.function
            )
            for key, assumed in (("higher_is_better", None), ("needs_reference", True)):
                if getattr(told, key, assumed) != getattr(self, key):
                    shown[key] = getattr(self, key)
        return format_spec(self.name, shown)

    def fingerprint(self) -> str | None:
        return self.origin and f"{self.spec} {self.origin}"

    def score(self, pair: Pair) -> Tensor:
        x, y = (planes / PEAK for planes in pair.planes())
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
    """Make a metric of any function or module.

    Args:
        function: Of (distorted, reference), or of one image: floats on [0, 1] of shape (N, C, H,
            W). It returns N scores. If it returns one for the batch, it is called image by image.
        higher_is_better: Which way it points.
        needs_reference: False if it takes one image.
        name: What specs and reports call it.
        **options: Those of every metric, such as ``color``.

    >>> mae = wrap(torch.nn.functional.l1_loss, higher_is_better=False, name="mae")
    >>> mae(torch.ones(2, 1, 8, 8), torch.zeros(1, 1, 8, 8))
    tensor([1., 1.])
    """
    if not callable(function):
        raise TypeError(f"wrap needs a function or a module, not {type(function).__name__}.")
    name = name or path_of(function)
    return Wrapped(function, higher_is_better, needs_reference, name, **options)
