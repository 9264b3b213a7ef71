"""The weights of MS-SSIM's five scales, which several metrics borrow."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchiqa.core import checks, safe
from torchiqa.core.cache import constant, numbers
from torchiqa.core.fusion import on_sums

EXPONENTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
"""From the experiment of Wang, Simoncelli and Bovik (2003), finest first. They sum to 1.0001."""
WEIGHTS = "One exponent for each scale, finest first. The default is MS-SSIM's."


def exponents(scales: int) -> tuple[float, ...]:
    """The first ``scales`` weights. Fewer than five are rescaled to sum to 1."""
    kept = EXPONENTS[:scales]
    return kept if scales == len(EXPONENTS) else tuple(g / sum(kept) for g in kept)


def first(weights: Any, count: int) -> Any:
    """For a crop with room for ``count`` scales. Each keeps the weight that it has in a score."""
    return (weights.flatten() if isinstance(weights, Tensor) else weights)[:count]


def require_weights(name: str, value: Any) -> tuple[float, ...] | None:
    if value is None:
        return None
    values = value if isinstance(value, tuple | list) else (value,)
    return tuple(checks.require_between(name, weight, 0) for weight in values)


def require_count(weights: Any, scales: int) -> None:
    if (
        weights is not None
        and (count := weights.numel() if isinstance(weights, Tensor) else len(weights)) != scales
    ):
        raise ValueError(
            f"There are {count} weights for {scales} scales. Set scales={count} with them."
        )


def _powers(weights: Any, terms: Tensor) -> Tensor:
    if isinstance(weights, Tensor):
        powers = weights.to(terms)
    else:
        powers = constant(weights, terms.dtype, terms.device)
    return powers.view(-1, *[1] * (terms.dim() - 1))


def product(terms: Tensor, weights: Any) -> Tensor:
    """``Π terms[j] ** weights[j]`` over the first dimension; 0 if a term is not positive."""
    dead = terms <= torch.finfo(terms.dtype).tiny
    return (terms.masked_fill(dead, 1).log() * _powers(weights, terms)).sum(0).exp() * ~dead.any(0)


def product_loss(terms: Tensor, weights: Any) -> Tensor:
    """``1 - product``, with terms kept positive so that each always has a gradient."""
    return 1 - (safe.positive(terms).log() * _powers(weights, terms)).sum(0).exp()


@on_sums
def _product_of(given: Tensor, *terms: Tensor, loss: bool) -> Tensor:
    (base, gain, scale), weights = given[:, :3].split(1, 1), given[:, 3:]
    each = base + gain * torch.cat(terms, 1)
    if loss:
        return (1 - (safe.positive(each).log() * weights).sum(1, keepdim=True).exp()) * scale
    dead = each <= torch.finfo(each.dtype).tiny
    alive = (each.detach() * 0).masked_fill(dead, 1).sum(1, keepdim=True) < 0.5
    whole = (each.masked_fill(dead, 1).log() * weights).sum(1, keepdim=True).exp()
    return torch.where(alive, whole, whole * 0) * scale


def product_of(
    terms: Sequence[Tensor], weights: Any, loss: bool, unit: Any = None, scale: Any = 1.0
) -> Tensor:
    """``scale`` times ``product`` or ``product_loss`` of (N,) terms, in one launch.

    With ``unit``, they are given as their shortfalls from 1, in that unit.
    """
    linear = (0.0, 1.0) if unit is None else (1.0, -unit)
    powers = weights.flatten() if isinstance(weights, Tensor) else weights
    given = numbers((*linear, scale, *powers), terms[0])
    return _product_of(given, *(term.view(-1, 1, 1, 1) for term in terms), loss=loss)
