"""What a gradient may change in a metric, each on a scale on which a step means the same."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchiqa.core.checks import canonical, unknown
from torchiqa.core.metric import Metric
from torchiqa.core.options import plain

_HALVINGS = 12
_OWN_RATE = 0.3
"""A module's own parameters move this much less than an option does."""


def learnable(metric: Metric) -> dict[str, Any]:
    """The options that can be learned, with the numbers that they now stand for."""
    now = {key: plain(value) for key, value in metric.options().items()}
    now |= {key: value for key, value in metric._implied_options().items() if now[key] is None}
    return {key: now[key] for key in metric._learnable_options() if now[key] is not None}


def require_parameters(metric: Metric) -> None:
    if not learnable(metric) and not any(p.requires_grad for p in metric.parameters()):
        raise ValueError(
            f"{metric.name} has nothing to fit. Choose one such as gms+dd, adm or brisque."
        )


class Parameters:
    """It changes ``metric`` in place. ``values`` are its tensors, and ``moves`` their offsets.

    An option that cannot be negative moves by its logarithm, and any other by its own size.
    """

    def __init__(self, metric: Metric, chosen: Sequence[str] | None, device: torch.device) -> None:
        require_parameters(metric)
        self.metric, options = metric, learnable(metric)
        metric._set_options(
            {
                key: value
                for key, value in options.items()
                if isinstance(metric._option(key), Tensor)
            }
        )
        own = {n: p for n, p in metric.to(device).named_parameters() if p.requires_grad}
        for key in map(canonical, chosen or ()):
            if key not in options:
                raise unknown(f"learnable option of {metric.name}", key, options)
        if chosen:
            options, own = {key: options[key] for key in map(canonical, chosen)}, {}
        self.options, self.own = list(options), own
        self.firsts = [torch.tensor(v, dtype=torch.float64) for v in options.values()]
        self.logarithmic = [
            bool((first > 0).all()) and not self._takes(key, -first)
            for key, first in zip(options, self.firsts, strict=True)
        ]
        self.firsts += [p.detach().double().cpu().clone() for p in own.values()]
        self.device = device
        self.reset()

    def _takes(self, key: str, value: Tensor) -> bool:
        try:
            setattr(self.metric, key, plain(value))
        except ValueError:
            return False
        return True

    def reset(self) -> None:
        self.moves = [torch.zeros_like(first, requires_grad=True) for first in self.firsts]
        self._kept = [torch.zeros_like(first) for first in self.firsts]
        self.metric._set_options(
            {key: plain(v) for key, v in zip(self.options, self.firsts, strict=False)}
        )
        self.apply()

    def value(self, k: int) -> Tensor:
        first, move = self.firsts[k], self.moves[k]
        if k >= len(self.options):
            return first + _OWN_RATE * move * (float(first.square().mean().sqrt()) or 1.0)
        return (
            first * move.exp()
            if self.logarithmic[k]
            else first + move * first.abs().where(first != 0, 1) / 2
        )

    @torch.no_grad()
    def apply(self) -> None:
        """Set the options as plain numbers. A step beyond an option's limits is shortened."""
        for k, key in enumerate(self.options):
            for left in reversed(range(_HALVINGS)):
                if self._takes(key, self.value(k)):
                    break
                self.moves[k].lerp_(self._kept[k], 0.5 if left > 1 else 1.0)
            self._kept[k] = self.moves[k].detach().clone()
        for k, parameter in enumerate(self.own.values(), len(self.options)):
            parameter.copy_(self.value(k))

    def as_parameters(self) -> list[Tensor]:
        """Set the options as parameters, and give those and the metric's own."""
        made = [
            nn.Parameter(self.value(k).detach().float().to(self.device))
            for k in range(len(self.options))
        ]
        self.metric._set_options(dict(zip(self.options, made, strict=True)))
        return [*made, *self.own.values()]
