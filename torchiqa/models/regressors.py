"""From features of shape (N, F) to scores, in torch.

Each part scales its features by its own ``gain`` and ``offset`` first.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.tracing import can_read
from torchiqa.models.model import Model, Tensors

NEIGHBOURS = 5
_LEAST_PROBABILITY, _COUPLING_ROUNDS = 1e-7, 12


def squared_distances(x: Tensor, centres: Tensor) -> Tensor:
    """(..., F) against (K, F): (..., K)."""
    return x.square().sum(-1, keepdim=True) - 2 * x @ centres.T + centres.square().sum(1)


def _decisions(part: Tensors, features: Tensor) -> Tensor:
    """``Σ weights exp(-gamma |x - vector|²) - rho``, for one machine or a column each."""
    scaled = features * part["gain"] + part["offset"]
    kernel = (-part["gamma"] * squared_distances(scaled, part["vectors"])).exp()
    return kernel @ part["weights"] - part["rho"]


def _probabilities(model: Model, features: Tensor, count: int) -> Tensor:
    """Class probabilities that best fit those of each pair of classes (Wu, Lin and Weng 2004)."""
    if count == 1:
        return features.new_ones(len(features), 1)
    part = model.part("classifier", features.device)
    wins = torch.sigmoid(-(part["slope"] * _decisions(part, features) + part["shift"]))
    wins = wins.nan_to_num().clamp(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    first, second = torch.triu_indices(count, count, 1, device=features.device)
    pairwise = wins.new_zeros(len(wins), count * count)
    pairwise = pairwise.index_copy(1, first * count + second, wins)
    pairwise = pairwise.index_copy(1, second * count + first, 1 - wins).view(-1, count, count)
    costs = torch.diag_embed(pairwise.square().sum(1)) - pairwise * pairwise.mT
    # Under Σp = 1, adding 1 to each cost changes no optimum, and makes the matrix regular.
    shares = torch.linalg.solve_ex(costs + 1, costs.new_ones(len(wins), count, 1)).result[..., 0]
    return safe.with_gradient_of(_iterated(costs.detach()), shares / shares.sum(1, keepdim=True))


def _iterated(costs: Tensor) -> Tensor:
    """The p that libsvm finds for the least ``pᵀ costs p``. Its early stop shows in a score."""
    count = costs.shape[1]
    p = torch.full_like(costs[:, 0], 1 / count)

    def excess() -> Tensor:
        pulls = (costs * p[:, None]).sum(2)
        return pulls - (pulls * p).sum(1, keepdim=True)

    for _ in range(_COUPLING_ROUNDS):
        moving = excess().abs().amax(1) >= 0.005 / count
        if p.is_cpu and can_read(p) and not moving.any():
            break
        for k in range(count):
            p[:, k] -= excess()[:, k] / costs[:, k, k] * moving
            p /= p.sum(1, keepdim=True)
    return p


def _classes(model: Model) -> list[str]:
    return sorted((p for p in model.parts if p[5:].isdigit()), key=lambda name: int(name[5:]))


def _support_vectors(model: Model, features: Tensor) -> Tensor:
    return _decisions(model.part("regressor", features.device), features)


def _linear(model: Model, features: Tensor) -> Tensor:
    """A ``grid`` of (least, most, step) snaps the score. The gradient is that before snapping."""
    part = model.part("regressor", features.device)
    score = features @ part["weights"] + part["bias"]
    if "grid" not in part:
        return score
    least, most, step = part["grid"]
    return safe.with_gradient_of(((score / step).round() * step).clamp(least, most), score)


def two_stage(model: Model, features: Tensor, formula: Tensor | None = None) -> Tensor:
    """Each distortion's own regressor, mixed by the probability of that distortion.

    ``formula`` is the score of a class that has no regressor.
    """
    parts = [model.part(name, features.device) for name in _classes(model)]
    scores = [
        formula if formula is not None and "formula" in part else _decisions(part, features)
        for part in parts
    ]
    return (torch.stack(scores, 1) * _probabilities(model, features, len(parts))).sum(1)


def _chi_squares(features: Tensor, bank: Tensor, groups: Tensor) -> Tensor:
    """From one image to each in the bank, for each group of features: (bank, groups)."""
    terms = safe.divide((features - bank).square(), (features + bank).abs())
    distances = terms @ groups / 2
    least = distances.detach().masked_fill(distances <= 0, torch.inf).amin(0).clamp(max=1e6)
    return distances + 0.01 * least * (distances <= 0).any(0)


def _neighbours(model: Model, features: Tensor) -> Tensor:
    """TCLT: in each class, the ratings of the nearest images under a product of distances.

    A class's ``groups`` has a column per group, with 1 at the features that belong to it.
    """
    scores = []
    for name in _classes(model):
        part = model.part(name, features.device)
        distances = torch.stack([_chi_squares(f, part["bank"], part["groups"]) for f in features])
        count = min(NEIGHBOURS, len(part["bank"]))
        closeness, nearest = (-distances.log().sum(-1)).topk(count)
        scores.append((closeness.softmax(-1) * part["ratings"][nearest]).sum(-1))
    seen = len(model.parts["classifier"]["gain"]) if len(scores) > 1 else 0
    return (torch.stack(scores, 1) * _probabilities(model, features[:, :seen], len(scores))).sum(1)


_REGRESSORS: dict[str, Callable[[Model, Tensor], Tensor]] = {
    "svr": _support_vectors,
    "linear": _linear,
    "two_stage": two_stage,
    "neighbours": _neighbours,
}


def predict(model: Model, features: Tensor) -> Tensor:
    """Scores of shape (N,), for features in float64."""
    return _REGRESSORS[model.regressor](model, features)
