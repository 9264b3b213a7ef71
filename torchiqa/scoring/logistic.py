"""The logistic map from a metric's scores to a human scale."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import leastsq
from scipy.special import expit

_STARTS = 6
_GRID_SAMPLES = 2000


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


def fit_logistic(scores: np.ndarray, ratings: np.ndarray, parameters: int = 5) -> Logistic:
    """Least squares, whatever the scores' scale and direction.

    Only the slope and centre are not linear. A grid over those two finds each basin, and the best
    few are refined. An infinite score counts as a tenth of the range beyond the last finite one.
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
    full = _Projection(x, y, parameters)
    thinned = np.argsort(x)[:: len(x) // _GRID_SAMPLES + 1]
    coarse = _Projection(x[thinned], y[thinned], parameters)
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
    log_slope = np.clip(log_slope, *limits)
    curve = _curves(x, log_slope, np.array([centre]))[:, 0]
    size = curve.max() or 1.0
    design = np.column_stack([curve / size, np.ones_like(x), *[x] * (parameters == 5)])
    height, level, tilt = [*np.linalg.lstsq(design, ratings, rcond=None)[0], 0.0][:3]
    slope = np.exp(log_slope) * (1 if centre >= 0 else -1)
    numbers = (
        height / size,
        slope / scale,
        middle + centre * scale,
        tilt / scale,
        level - tilt * middle / scale,
    )
    return Logistic(*map(float, numbers), ends)  # type: ignore[call-arg, arg-type]


def _curves(x: np.ndarray, log_slope: float, centres: np.ndarray) -> np.ndarray:
    """Sigmoids turned so that most scores lie in the tail near 0, where floats are precise."""
    return expit(np.exp(log_slope) * np.where(centres >= 0, 1, -1) * (x[:, None] - centres))


class _Projection:
    """What remains of the ratings after the linear parameters have done their best."""

    def __init__(self, x: np.ndarray, y: np.ndarray, parameters: int) -> None:
        self.x = x
        self.basis = np.linalg.qr(np.column_stack([np.ones_like(x), x][: parameters - 3]))[0]
        self.y = (y - self.basis @ (self.basis.T @ y))[:, None]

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
