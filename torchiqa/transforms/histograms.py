"""Histograms with exact counts. The gradient is that of linear binning."""

from torch import Tensor

from torchiqa.core import devices, safe
from torchiqa.core.fusion import fusable
from torchiqa.core.tracing import is_differentiated


def _tally(index: Tensor, shares: Tensor, bins: int) -> Tensor:
    return shares.new_zeros(*shares.shape[:-1], bins).scatter_add(-1, index, shares)


def soft_counts(position: Tensor, bins: int, weight: Tensor | None = None) -> Tensor:
    """Each value along the last dimension, shared between the two bins around it."""
    position = position.nan_to_num().clamp(0, bins - 1)
    below = position.detach().floor().clamp(max=bins - 2)
    upper, lower = position - below, 1 - (position - below)
    if weight is not None:
        upper, lower = upper * weight, lower * weight
    return _tally(below.long(), lower, bins) + _tally(below.long() + 1, upper, bins)


def counts(
    position: Tensor, bins: int, weight: Tensor | None = None, ties_up: bool = True
) -> Tensor:
    """Counts in bins centred on 0, 1, ..., along the last dimension. The end bins are open."""
    fixed = position.detach().nan_to_num().clamp(0, bins - 1)
    index = (fixed + 0.5 if ties_up else (fixed - 0.5).ceil()).long()
    shares = fixed.new_ones(()) if weight is None else weight.detach()
    # Beyond 2²⁴, float32 cannot count.
    if position.shape[-1] > 2**24:
        exact = devices.in_float64(
            lambda wide: _tally(index.to(wide.device), wide.expand_as(fixed), bins), shares
        ).to(fixed.dtype)
    else:
        exact = _tally(index, shares.expand_as(fixed), bins)
    if not is_differentiated(position):
        return exact
    return safe.with_gradient_of(exact, soft_counts(position, bins, weight))


@fusable
def histogram(x: Tensor, *, bins: int) -> Tensor:
    """``counts`` of each whole image: (N, bins)."""
    return counts(x.flatten(1), bins)


def joint_counts(first: Tensor, second: Tensor, bins: int) -> Tensor:
    """(..., bins, bins), with ties in the lower bin. Each axis has the gradient of ``counts``."""
    first, second = (place.nan_to_num().clamp(0, bins - 1) for place in (first, second))
    row, column = ((place.detach() - 0.5).ceil() for place in (first, second))
    found = counts(row * bins + second, bins * bins, ties_up=False).unflatten(-1, (bins, bins))
    if not is_differentiated(first):
        return found
    down = soft_counts(column * bins + first, bins * bins).unflatten(-1, (bins, bins)).mT
    return found + (down - down.detach())


def entropy(counted: Tensor) -> Tensor:
    """In bits, along the last dimension."""
    p = safe.divide(counted, counted.sum(-1, keepdim=True))
    return -(p * p.masked_fill(p <= 0, 1).log2()).sum(-1)
