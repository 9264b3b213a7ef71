"""The logistic map from a metric's scores to a human scale."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import leastsq
from scipy.special import expit
from scipy.stats import rankdata

_STARTS = 6
_GRID_SAMPLES = 2000
_RISE, _LEAST_IN_RISE = 2 * np.log(9), 5
"""A sigmoid of slope 1 takes this long from 10% to 90%; a monotone fit has so many scores there."""


@dataclass(frozen=True)
class Logistic:
    """``height * sigmoid(slope * (x - centre)) + tilt * x + level``, with x held within ``ends``.

    With a tilt this is the five-parameter logistic of Sheikh et al. (2006), and without it VQEG's
    four-parameter one. Only infinite scores lie outside ``ends``.
    """

    height: float
    slope: float
    centre: float
    tilt: float
    level: float
    ends: tuple[float, float]

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        x = np.where(np.isinf(scores), np.clip(scores, *self.ends), scores)
        return self.height * expit(self.slope * (x - self.centre)) + self.tilt * x + self.level


def fit_logistic(
    scores: np.ndarray, ratings: np.ndarray, parameters: int = 5, monotone: bool = True
) -> Logistic:
    """Least squares, whatever the scores' scale and direction.

    Only the slope and centre are not linear. A grid over those two finds each basin, and the best
    few are refined. An infinite score counts as a tenth of the range beyond the last finite one.

    Args:
        scores: One for each image.
        ratings: One for each image.
        parameters: 5, or 4 for a curve with no tilt.
        monotone: Keep the scores' order, and spread the curve's rise over at least a quarter of
            the scores. Otherwise the curve may run backwards, or drop between two neighbours.
    """
    if parameters not in (4, 5):
        raise ValueError(f"The logistic has 4 or 5 parameters, not {parameters}.")
    scores, ratings = np.asarray(scores, float), np.asarray(ratings, float)
    finite = scores[np.isfinite(scores)] if np.isfinite(scores).any() else np.zeros(1)
    beyond = np.ptp(finite) / 10 or 1.0
    ends = (float(finite.min() - beyond), float(finite.max() + beyond))
    scores = scores.clip(*ends)
    if np.ptp(scores) == 0 or np.ptp(ratings) == 0:
        return Logistic(0.0, 1.0, 0.0, 0.0, float(ratings.mean()), ends)
    middle = np.median(scores)
    scale = np.ptp(np.percentile(scores, (25, 75))) or scores.std()
    x, y = (scores - middle) / scale, (ratings - ratings.mean()) / ratings.std()
    order = np.corrcoef(rankdata(x), rankdata(y))[0, 1]
    kind: Any = partial(_Monotone, sign=1 if order >= 0 else -1) if monotone else _Projection
    thinned = np.argsort(x)[np.linspace(0, len(x) - 1, min(len(x), _GRID_SAMPLES)).astype(int)]
    full, coarse = kind(x, y, parameters), kind(x[thinned], y[thinned], parameters)
    outside = np.array([0.25, 1, 4])
    centres = np.unique(
        [*np.quantile(x, np.linspace(0, 1, 65)), *(x.min() - outside), *(x.max() + outside)]
    )
    log_slopes = np.log(2) * np.arange(-np.ceil(np.log2(np.ptp(x))) - 2, 10)
    errors = np.array([np.square(coarse.residuals(s, centres)).sum(0) for s in log_slopes])
    padded = np.pad(errors, 1, constant_values=np.inf)
    around = np.lib.stride_tricks.sliding_window_view(padded, (3, 3)).min((2, 3))
    basins = np.argwhere(errors <= around)
    best = basins[np.argsort(errors[tuple(basins.T)], kind="stable")[:_STARTS]]
    starts = [(log_slopes[i], centres[j]) for i, j in best] + full.steps()
    limits = (log_slopes[0] - 2, 20)

    def residuals(guess: np.ndarray) -> np.ndarray:
        return full.residuals(min(max(guess[0], limits[0]), limits[1]), guess[1:])[:, 0]

    fits = [
        leastsq(residuals, start, full_output=True, ftol=1e-7, maxfev=120)[0] for start in starts
    ]
    log_slope, centre = min(fits, key=lambda guess: np.square(residuals(guess)).sum())
    log_slope = float(full.allowed(np.clip(log_slope, *limits), np.array([centre]))[0])
    height, tilt, level = (ratings.std() * n for n in full.linear_part(log_slope, centre))
    level += ratings.mean()
    slope = np.exp(log_slope) * (1 if centre >= 0 else -1)
    numbers = (
        height,
        slope / scale,
        middle + centre * scale,
        tilt / scale,
        level - tilt * middle / scale,
    )
    return Logistic(*map(float, numbers), ends)  # type: ignore[call-arg, arg-type]


def _curves(x: np.ndarray, log_slope: Any, centres: np.ndarray) -> np.ndarray:
    """Sigmoids turned so that most scores lie in the tail near 0, where floats are precise."""
    return expit(np.exp(log_slope) * np.where(centres >= 0, 1, -1) * (x[:, None] - centres))


class _Projection:
    """What remains of the ratings after the linear parameters have done their best."""

    def __init__(self, x: np.ndarray, y: np.ndarray, parameters: int) -> None:
        self.x, self.ratings, self.tilted = x, y, parameters == 5
        self.basis = np.linalg.qr(np.column_stack([np.ones_like(x), x][: parameters - 3]))[0]
        self.y = (y - self.basis @ (self.basis.T @ y))[:, None]

    def allowed(self, log_slope: float, centres: np.ndarray) -> np.ndarray:
        return np.full(len(centres), log_slope)

    def linear_part(self, log_slope: float, centre: float) -> tuple[float, float, float]:
        """The height, tilt and level."""
        curve = _curves(self.x, log_slope, np.array([centre]))[:, 0]
        size = curve.max() or 1.0
        design = np.column_stack([curve / size, np.ones_like(curve), *[self.x] * self.tilted])
        height, level, tilt = [*np.linalg.lstsq(design, self.ratings, rcond=None)[0], 0.0][:3]
        return height / size, tilt, level

    def steps(self, count: int = 3) -> list[tuple[float, float]]:
        """Starts at the best sharp steps, which fall between the lines of any grid."""
        order = np.argsort(self.x)
        x, gaps = self.x[order], np.diff(self.x[order])
        sizes = np.arange(1, len(x)) - np.square(self.basis[order].cumsum(0)[:-1]).sum(1)
        gains = np.square(self.y[order, 0].cumsum()[:-1]) / (sizes + 1e-9) * (gaps > 0)
        return [
            (np.log(2 / gaps[i]), x[i] + gaps[i] / 2)
            for i in np.argsort(-gains)[:count]
            if gaps[i] > 0
        ]

    def residuals(self, log_slope: float, centres: np.ndarray) -> np.ndarray:
        curves = _curves(self.x, log_slope, centres)
        curves /= curves.max(0).clip(min=1e-100)
        curves -= self.basis @ (self.basis.T @ curves)
        return self.y - curves * (self.y.T @ curves) / (np.square(curves).sum(0) + 1e-20)


class _Monotone(_Projection):
    """The same among the curves that run one way over all the scores, and have no cliff.

    Two tilts just cancel the sigmoid's slope: where it is least, and where it is greatest. Each
    gives a rising curve, and every rising curve is a sum of those two with weights of 0 or more.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, parameters: int, sign: int) -> None:
        super().__init__(x, y, parameters)
        self.sign, self.distinct = sign, np.unique(x)
        self.target = sign * (y - y.mean())

    def steps(self, count: int = 3) -> list[tuple[float, float]]:
        return []

    def allowed(self, log_slope: float, centres: np.ndarray) -> np.ndarray:
        places = np.arange(len(self.distinct))
        half = min(max(places[-1] / 4, _LEAST_IN_RISE - 1), places[-1]) / 2
        middle = np.interp(centres, self.distinct, places).clip(half, places[-1] - half)
        low, high = (np.interp(middle + k, places, self.distinct) for k in (-half, half))
        return np.minimum(log_slope, np.log(_RISE / (high - low)))

    def _fit(self, log_slope: float, centres: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each centre: the sigmoid, its height and the tilt, for ratings that rise."""
        x, log_slopes, turn = (
            self.x,
            self.allowed(log_slope, centres),
            np.where(centres >= 0, 1, -1),
        )
        curves = _curves(x, log_slopes, centres)
        size = curves.max(0).clip(min=1e-100)
        rising = curves * turn / size
        peak = expit(np.exp(log_slopes) * turn * (centres.clip(x.min(), x.max()) - centres))
        least = (curves * (1 - curves)).min(0) * np.exp(log_slopes) / size * self.tilted
        most = peak * (1 - peak) * np.exp(log_slopes) / size
        a, b = rising - least * x[:, None], (most * x[:, None] - rising) * self.tilted
        a, b = a - a.mean(0), b - b.mean(0)
        aa, bb, ab = (a * a).sum(0) + 1e-24, (b * b).sum(0) + 1e-24, (a * b).sum(0)
        ay, by = (self.target @ a).clip(min=0), (self.target @ b).clip(min=0)
        spread = (aa * bb - ab**2).clip(min=1e-12 * aa * bb)
        u = (self.target @ a * bb - self.target @ b * ab) / spread
        v = (self.target @ b * aa - self.target @ a * ab) / spread
        both, first = (u > 0) & (v > 0), ay**2 / aa >= by**2 / bb
        u, v = np.where(both, u, ay / aa * first), np.where(both, v, by / bb * ~first)
        return curves, (u - v) * turn / size, v * most - u * least

    def residuals(self, log_slope: float, centres: np.ndarray) -> np.ndarray:
        curves, height, tilt = self._fit(log_slope, centres)
        fitted = curves * height + tilt * self.x[:, None]
        return self.target[:, None] - (fitted - fitted.mean(0))

    def linear_part(self, log_slope: float, centre: float) -> tuple[float, float, float]:
        curves, height, tilt = self._fit(log_slope, np.array([centre]))
        height, tilt = self.sign * height[0], self.sign * tilt[0]
        return height, tilt, float((self.ratings - curves[:, 0] * height - tilt * self.x).mean())
