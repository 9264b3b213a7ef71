"""The weights of MS-SSIM's five scales, which several metrics borrow."""

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.cache import constant

EXPONENTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
"""From the experiment of Wang, Simoncelli and Bovik (2003), finest first. They sum to 1.0001."""


def exponents(scales: int) -> tuple[float, ...]:
    """The first ``scales`` weights. Fewer than five are rescaled to sum to 1."""
    kept = EXPONENTS[:scales]
    return kept if scales == len(EXPONENTS) else tuple(g / sum(kept) for g in kept)


def product(terms: Tensor, weights: tuple[float, ...]) -> Tensor:
    """``Π terms[j] ** weights[j]`` over the first dimension; 0 if a term is not positive."""
    powers = constant(weights, terms.dtype, terms.device).view(-1, *[1] * (terms.dim() - 1))
    dead = terms <= torch.finfo(terms.dtype).tiny
    return (terms.masked_fill(dead, 1).log() * powers).sum(0).exp() * ~dead.any(0)


def product_loss(terms: Tensor, weights: tuple[float, ...]) -> Tensor:
    """``1 - product``, with terms kept positive so that each always has a gradient."""
    powers = constant(weights, terms.dtype, terms.device).view(-1, *[1] * (terms.dim() - 1))
    return 1 - (safe.positive(terms).log() * powers).sum(0).exp()


def pooled(terms: Tensor, loss: bool) -> Tensor:
    """MS-SSIM or its loss, from terms of shape (scales, N, C)."""
    return (product_loss if loss else product)(terms, exponents(len(terms))).mean(1)
