"""DISTS (Ding, Ma, Wang and Simoncelli 2020, arXiv:2004.07728)."""

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

from torchiqa.core import filters, torch_internals
from torchiqa.core.cache import cached
from torchiqa.core.inputs.pair import PEAK, Pair, Picture
from torchiqa.core.metric import About, Metric
from torchiqa.core.options import Option
from torchiqa.core.part import identity
from torchiqa.maps.network import OnNetwork, path_or_none
from torchiqa.models import pretrained
from torchiqa.models.backbone import IMAGENET

_LAYERS = [f"features.{k}" for k in (3, 8, 15, 22, 29)]
_CHANNELS, _CONSTANT = 1475, 1e-6


@cached
def _window(channels: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    taps = torch.tensor([0.25, 0.5, 0.25], dtype=dtype, device=device)
    return torch.outer(taps, taps).repeat(channels, 1, 1, 1)


def _energy_pooling(x: Tensor) -> Tensor:
    wide = x.float() if x.dtype == torch.float16 else x  # Its squares would overflow.
    window = _window(x.shape[1], wide.dtype, x.device)
    energy = F.conv2d(wide.square(), window, None, 2, 1, 1, x.shape[1])
    return (energy + 1e-12).sqrt().to(x.dtype)


@torch_internals.constant_under_compile
@cached
def _shares(stamp: tuple, dtype: torch.dtype, device: torch.device) -> Tensor:
    """α and β, which together sum to 1."""
    path = stamp[0] if stamp else None
    state = pretrained.packaged("DISTS_pytorch", "weights.pt", "dists-pytorch", path)
    if any(key not in state or state[key].numel() != _CHANNELS for key in ("alpha", "beta")):
        raise ValueError(f"{path} is not DISTS's file. Give weights.pt of dists-pytorch.")
    both = torch.stack([state[key].flatten() for key in ("alpha", "beta")]).double()
    return (both / both.sum()).to(dtype).to(device)


def _mean(planes: Tensor, weight: Tensor | None) -> Tensor:
    return (planes if weight is None else planes * weight).mean((2, 3), keepdim=True)


class DISTS(OnNetwork, Metric):
    r"""A distance in a network's features that accepts another sample of the same texture.

    It misses where the damage lies, so it has no map.

    $$
    1 - \sum_c \left(\alpha_c \frac{2 \mu_x \mu_y + k}{\mu_x^2 + \mu_y^2 + k} + \beta_c \frac{2
    \sigma_{xy} + k}{\sigma_x^2 + \sigma_y^2 + k}\right)
    $$

    μ and σ are of whole channels: the image's three, and 1,472 of VGG-16's. It needs the extra
    ``dists``, and never resizes. The paper's figures are for small images.
    """

    name = "dists"
    higher_is_better = False
    takes_mask = True
    about = About(
        "Ding et al. 2020",
        "0 to about 1",
        verified="its makers' package, with random weights",
        caveat="needs the dists extra",
    )
    citation = "arXiv:2004.07728"

    linear = Option(None, path_or_none, "The file of α and β, in place of dists-pytorch's.")

    def source(self) -> str:
        return "vgg16"

    def prepare(self) -> None:
        _shares(self._linear_file[1], torch.float32, torch.device("cpu"))
        self.weight_stamps()

    def _fingerprint(self) -> str | None:
        known = super()._fingerprint()
        return known and known + self.weight_stamps()

    def score(self, pair: Pair) -> Tensor:
        weights = [pair.weight(1, 0, 0)] * 2
        while len(weights) <= len(_LAYERS):
            last = weights[-1]
            half = None if last is None else filters.blur(last, (0.25, 0.5, 0.25), "replicate", 2)
            weights.append(None if half is None else half / _mean(half, None))

        def moments(picture: Picture) -> list[tuple[Tensor, Tensor, Tensor]]:
            levels, found = picture.levels(), []
            stack = self.features(levels, _LAYERS, IMAGENET, _energy_pooling)
            for planes, weight in zip(
                [levels.expand(-1, 3, -1, -1) / PEAK, *stack], weights, strict=True
            ):
                centred = planes - (mean := _mean(planes, weight))
                found.append((centred, mean, _mean(centred.square(), weight)))
            return found

        xs, ys = pair.each((identity(self), "moments"), moments)
        errors = [
            _mean(F.mse_loss(x[0], y[0].expand_as(x[0]), reduction="none"), weight)
            for x, y, weight in zip(xs, ys, weights, strict=True)
        ]
        joined = functools.partial(torch.cat, dim=1)
        a, b, u, v = (joined([each[k] for each in side]) for k in (1, 2) for side in (xs, ys))
        # As shortfalls, which are exactly 0 for equal images.
        texture = (a - b).square() / (a.square() + b.square() + _CONSTANT)
        structure = joined(errors) / (u + v + _CONSTANT)
        alpha, beta = _shares(self._linear_file[1], a.dtype, a.device)
        return (texture.flatten(1) * alpha + structure.flatten(1) * beta).sum(1)
