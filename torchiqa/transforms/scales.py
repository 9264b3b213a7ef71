"""The weights of MS-SSIM's five scales, which several metrics borrow."""

from typing import Any

import torch
from torch import Tensor

from torchiqa.core import checks, safe
from torchiqa.core.cache import constant

EXPONENTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
"""From the experiment of Wang, Simoncelli and Bovik (2003), finest first. They sum to 1.0001."""
WEIGHTS = "One exponent for each scale, finest first. The default is MS-SSIM's."


def exponents(scales: int) -> tuple[float, ...]:
    """The first ``scales`` weights. Fewer than five are rescaled to sum to 1."""
    kept = EXPONENTS[:scales]
    return kept if scales == len(EXPONENTS) else tuple(g / sum(kept) for g in kept)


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
