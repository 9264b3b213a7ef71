"""The internal generative mechanism metric (Wu, Lin, Shi and Liu 2013), as its program has it."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from torchiqa.core import filters, safe
from torchiqa.core.filters import correlate
from torchiqa.core.metric import About, Metric
from torchiqa.core.picture import PEAK, Pair
from torchiqa.maps.gsm import edge_height
from torchiqa.transforms import scales
from torchiqa.transforms.canny import canny
from torchiqa.transforms.pyramids import FilterPyramid
from torchiqa.transforms.resize import rescale
from torchiqa.transforms.wavelet import CDF_LOW

_C = 7.65**2
_SEARCH, _PATCH = 10, 3
_LOWPASS = filters.separable(tuple(tap / sum(CDF_LOW) for tap in CDF_LOW))
_WINDOW = filters.separable(filters.gaussian(11, 1.5))
_PATCH_MEAN = filters.separable(filters.box(2 * _PATCH + 1))


def _predicted(x: Tensor) -> Tensor:
    """Non-local means that favour neighbours on the same side of an edge, rounded."""
    margin, (height, width) = _SEARCH + _PATCH, x.shape[-2:]
    padded = filters.pad(x, (margin, margin), (margin, margin), "symmetric")
    edges = canny(padded, 0.08, 0.2)

    def shifted(t: Tensor, i: int, j: int, more: int = 0) -> Tensor:
        top, left = margin + i - more, margin + j - more
        return t[..., top : top + height + 2 * more, left : left + width + 2 * more]

    total, weights, own = torch.zeros_like(x), torch.zeros_like(x), torch.full_like(x, 0.01)
    steps = range(-_SEARCH, _SEARCH + 1)
    for i, j in ((i, j) for i in steps for j in steps if i or j):
        distance = correlate(
            (shifted(padded, i, j, _PATCH) - shifted(padded, 0, 0, _PATCH)).square_(), _PATCH_MEAN
        )
        weight = distance.div_(-800).exp_()
        weight.addcmul_(weight, shifted(edges, i, j) == shifted(edges, 0, 0), value=9)
        total.addcmul_(weight, shifted(padded, i, j))
        weights += weight
        own = torch.where(weight > own, weights, own)  # The running total, as in the program.
    return safe.rounded((total + own * x) / (weights + own))


class IGM(Metric):
    """``U ** α × (Edge × Structure) ** (1 - α)``, for the PSNR U of what cannot be predicted.

    Identical images score 1.080385. In the gradient, a Gaussian blur stands in for the rounded
    prediction. The loss skips the prediction, and is ``1 - Edge × Structure``.
    """

    name = "igm"
    needs_float64 = True
    presets: ClassVar = {"paper": {"color": "luma8"}}
    about = About("Wu et al. 2013", "0 to 1.08", verified="authors' values")

    def assemble(self) -> None:
        self.pyramid = FilterPyramid([_LOWPASS] * 4, "symmetric")

    def least_side(self) -> int:
        return 161

    def score(self, pair: Pair) -> Tensor:
        x, y = pair.planes()
        a, b = pair.each("igm", lambda p: _predicted(pair.grey(p).detach()))
        residual = y - x - safe.with_gradient_of(b - a, correlate(y - x, _WINDOW, "symmetric"))
        powers = torch.stack([rescale(residual, 2**k).square().mean((1, 2, 3)) for k in range(5)])
        disorder = scales.product(safe.decibels(PEAK**2, powers + 0.01), scales.EXPONENTS)
        disorder = safe.sqrt(disorder / (20 * math.log10(PEAK)))
        error = (x - y).square().flatten(1)
        overall = error.mean(1).minimum((error - error.mean(1, keepdim=True)).abs().mean(1))
        alpha = (((powers[0] - 30).relu() + 0.8) / ((overall - 30).relu() + 1.8)).clamp(max=1)
        orderly = scales.product(self._terms(pair), scales.EXPONENTS * 2)
        return safe.power(disorder, alpha) * torch.where(
            alpha < 1, safe.power(orderly, 1 - alpha), 1
        )

    def loss(self, pair: Pair) -> Tensor:
        return scales.product_loss(self._terms(pair), scales.EXPONENTS * 2).relu()

    def _terms(self, pair: Pair) -> Tensor:
        edges, structures = [], []
        for x, y in zip(*map(self.pyramid, pair.planes()), strict=True):
            first, second = (edge_height(t, "valid") for t in (x, y))
            edges.append(safe.similarity(first, second, _C).mean((1, 2, 3)))
            a, b, difference = (
                correlate(t * t, _WINDOW) - correlate(t, _WINDOW).square() for t in (x, y, x - y)
            )
            a, b = safe.sqrt(a), safe.sqrt(b)
            structures.append(
                1 - ((difference - (a - b).square()) / (2 * a * b + _C)).mean((1, 2, 3))
            )
        return torch.stack(edges + structures)
