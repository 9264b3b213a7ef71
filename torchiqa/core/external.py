"""Functions and modules from elsewhere, as metrics."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchiqa.core import checks
from torchiqa.core.configured import Options, differences
from torchiqa.core.inputs.pair import PEAK, Pair
from torchiqa.core.inputs.policy import COLORS
from torchiqa.core.metric import Metric
from torchiqa.core.part import Stored
from torchiqa.core.spec import format_spec


def path_of(function: Callable) -> str:
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}:{named.__qualname__}"


class ExternalFactory(Stored):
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

    def options(self) -> dict[str, Any]:
        return self.defaults | self.given

    def shown(self) -> dict[str, Any]:
        return differences(self.given, self.defaults)


class Wrapped(Metric):
    """A function or module from elsewhere, with torchiqa's inputs, options and contracts.

    The loss is ``|f(distorted, reference) - f(reference, reference)|``, so beating the reference
    is no reward.
    """

    default_color = "channels"
    colors = COLORS
    _built_in = False
    _factory: ExternalFactory | None = None
    """How a spec made the function."""
    _paused: tuple[nn.Module, ...] = ()
    """The function's modules that ``eval`` took out of training."""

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
        self._held = (function,)  # In a tuple, a module stays out of state_dict and the optimiser.
        self.higher_is_better = checks.require_flag("higher_is_better", higher_is_better)
        self.needs_reference = checks.require_flag("needs_reference", needs_reference)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._factory:
            self._factory.refuse(name)
        super().__setattr__(name, value)

    @property
    def function(self) -> Callable:
        return self._held[0]

    def train(self, mode: bool = True) -> Self:
        """``train`` only undoes ``eval``, so a layer that its owner has frozen stays so."""
        if isinstance(self.function, nn.Module):
            training = (module for module in self.function.modules() if module.training)
            affected = self._paused if mode else (*self._paused, *training)
            for module in affected:
                module.training = mode
            self._paused = () if mode else affected
        return super().train(mode)

    def _apply(self, fn: Callable, recurse: bool = True) -> Self:
        """``to`` and ``double`` reach a module's tensors through this. ``half`` must not."""

        def unrounded(tensor: Tensor) -> Tensor:
            made = fn(tensor)
            is_rounded = made.element_size() < min(tensor.element_size(), 4)
            return tensor.to(made.device) if is_rounded else made

        if recurse and isinstance(self.function, nn.Module):
            self.function._apply(unrounded)
        return super()._apply(fn, recurse)

    def options(self) -> dict[str, Any]:
        return (self._factory.options() if self._factory else {}) | super().options()

    def _baseline_options(self) -> Options:
        return {**(self._factory.defaults if self._factory else {}), **self._defaults()}

    @property
    def spec(self) -> str:
        shown = self._factory.shown() if self._factory else {}
        shown |= differences(super().options(), self._defaults())
        shown.pop("backend", None)
        if ":" in self.name:
            function = self.function
            told = function.func if isinstance(function, partial) and self._factory else function
            for key, assumed in (("higher_is_better", None), ("needs_reference", True)):
                if getattr(told, key, assumed) != getattr(self, key):
                    shown[key] = getattr(self, key)
        return format_spec(self.name, shown)

    def _fingerprint(self) -> str | None:
        return self._origin and f"{self.spec} {self._origin}"

    def score(self, pair: Pair) -> Tensor:
        x, y = (planes / PEAK for planes in pair.planes())
        inputs = [x, y.expand_as(x)] if self.needs_reference else [x]
        if isinstance(self.function, nn.Module):
            self.function.to(x.device)
            held = *self.function.parameters(), *self.function.buffers()
            if any(tensor.dtype == torch.float64 for tensor in held):
                inputs = [images.double() for images in inputs]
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
