"""Train each kind of regressor with scikit-learn, into the parts that ``models.regressors`` runs.

Ratings are standardised for training, so one grid of options serves every rating scale.
"""

import re
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GroupKFold, ParameterGrid, cross_val_predict
from sklearn.svm import SVC, SVR, NuSVR

from torchiqa.metrics.blind.tclt import GROUPS
from torchiqa.models.model import Arrays, Parts

_EPSILON = 0.05
"""Errors under this share of the ratings' deviation cost nothing."""
# The groups that TCLT adds to its first three, counted from 0, by the distortion's name.
_TCLT_GROUPS = {r"2k|2000": (4,), r"jpe?g": (4, 5), r"wn|noise": (3,), r"blur": (5,), r"": (4,)}


class Samples(NamedTuple):
    features: np.ndarray
    ratings: np.ndarray
    types: np.ndarray
    references: np.ndarray

    def where(self, chosen: np.ndarray) -> "Samples":
        return Samples(*(column[chosen] for column in self))

    def classes(self) -> list[str]:
        return sorted(set(self.types.tolist()))

    def scaled(self) -> tuple[np.ndarray, Arrays]:
        """Each feature on [-1, 1], or 0 if it never varies; and the gain and offset for that."""
        low, span = self.features.min(0), np.ptp(self.features, axis=0)
        varies = span > 1e-9 * np.abs(self.features).max(0) + 1e-12
        gain = 2 * varies / np.where(varies, span, 1)
        offset = -low * gain - varies
        return self.features * gain + offset, {"gain": gain, "offset": offset}

    def standardised(self) -> tuple[np.ndarray, float, float]:
        mean, spread = self.ratings.mean(), self.ratings.std() or 1.0
        return (self.ratings - mean) / spread, mean, spread


def _machine(samples: Samples, cost: float, width: float) -> Arrays:
    (x, scaling), (y, mean, spread) = samples.scaled(), samples.standardised()
    gamma = width / x.shape[1]
    fit = SVR(kernel="precomputed", C=cost, epsilon=_EPSILON).fit(rbf_kernel(x, gamma=gamma), y)
    weights, rho = fit.dual_coef_[0] * spread, -(fit.intercept_[0] * spread + mean)
    return {**scaling, "vectors": x[fit.support_], "gamma": gamma, "weights": weights, "rho": rho}


def _folds(wins: np.ndarray, references: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Three folds of whole references; or none, unless each can be fitted on both classes."""
    if len(np.unique(references)) < 3:
        return []
    folds = list(GroupKFold(3).split(wins, groups=references))
    return folds if all(len(set(wins[fitted])) == 2 for fitted, _ in folds) else []


def _classifier(samples: Samples, cost: float, width: float) -> Parts:
    """A machine for each pair of classes, with Platt's sigmoid on cross-validated decisions."""
    if len(samples.classes()) == 1:
        return {}
    x, scaling = samples.scaled()
    gamma = width / x.shape[1]
    kernel, columns, numbers = rbf_kernel(x, gamma=gamma), [], []
    for first, second in combinations(samples.classes(), 2):
        rows = np.flatnonzero((samples.types == first) | (samples.types == second))
        gram, wins = kernel[np.ix_(rows, rows)], samples.types[rows] == first
        machine = SVC(kernel="precomputed", C=cost).fit(gram, wins)
        decisions = machine.decision_function(gram)
        if folds := _folds(wins, samples.references[rows]):
            decisions = cross_val_predict(machine, gram, wins, cv=folds, method="decision_function")
        sigmoid = LogisticRegression(C=10).fit(decisions[:, None], wins)
        columns.append(np.bincount(rows[machine.support_], machine.dual_coef_[0], len(x)))
        numbers.append((machine.intercept_[0], sigmoid.coef_[0, 0], sigmoid.intercept_[0]))
    weights, (rho, slope, shift) = np.transpose(columns), -np.transpose(numbers)
    used = weights.any(1)
    part = {**scaling, "vectors": x[used], "gamma": gamma, "weights": weights[used]}
    return {"classifier": {**part, "rho": rho, "slope": slope, "shift": shift}}


def _svr(samples: Samples, cost: float, width: float) -> Parts:
    return {"regressor": _machine(samples, cost, width)}


def _two_stage(samples: Samples, cost: float, width: float) -> Parts:
    own = (samples.where(samples.types == name) for name in samples.classes())
    machines = {f"class{k}": _machine(part, cost, width) for k, part in enumerate(own)}
    return machines | _classifier(samples, cost, width)


def _neighbours(samples: Samples, cost: float, width: float) -> Parts:
    parts = _classifier(samples._replace(features=samples.features[:, : GROUPS[0]]), cost, width)
    members = np.repeat(np.arange(len(GROUPS)), GROUPS)
    for k, name in enumerate(samples.classes()):
        own = samples.where(samples.types == name)
        added = next(
            groups for words, groups in _TCLT_GROUPS.items() if re.search(words, name, re.I)
        )
        groups = members[:, None] == np.array((0, 1, 2, *added))
        parts[f"class{k}"] = {"bank": own.features, "ratings": own.ratings, "groups": groups}
    return parts


def _unscaled(weights: np.ndarray, bias: float, scaling: Arrays) -> Parts:
    bias += weights @ scaling["offset"]
    return {"regressor": {"weights": weights * scaling["gain"], "bias": bias}}


def _ridge(samples: Samples, penalty: float) -> Parts:
    x, scaling = samples.scaled()
    fit = Ridge(penalty).fit(x, samples.ratings)
    return _unscaled(fit.coef_, fit.intercept_, scaling)


def _linear_svr(samples: Samples, cost: float) -> Parts:
    (x, scaling), (y, mean, spread) = samples.scaled(), samples.standardised()
    fit = NuSVR(kernel="precomputed", nu=0.5, C=cost).fit(x @ x.T, y)
    weights = fit.dual_coef_[0] @ x[fit.support_]
    return _unscaled(weights * spread, fit.intercept_[0] * spread + mean, scaling)


class Trainer(NamedTuple):
    """``train`` takes each combination in ``grid``. ``width`` is gamma times the dimension."""

    train: Callable[..., Parts]
    grid: ParameterGrid
    regressor: str


_RBF = ParameterGrid({"cost": [1, 8, 64, 512], "width": [0.25, 1, 4, 16]})
TRAINERS = {
    "svr": Trainer(_svr, _RBF, "svr"),
    "two_stage": Trainer(_two_stage, _RBF, "two_stage"),
    "neighbours": Trainer(
        _neighbours, ParameterGrid({"cost": [8, 512], "width": [1, 4]}), "neighbours"
    ),
    "linear": Trainer(_ridge, ParameterGrid({"penalty": [1e-4, 1e-2, 1, 100]}), "linear"),
    "linear_svr": Trainer(_linear_svr, ParameterGrid({"cost": [1e-4, 1e-3, 1e-2, 1]}), "linear"),
}
