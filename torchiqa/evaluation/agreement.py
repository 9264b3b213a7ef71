"""How well one metric's scores agree with ratings."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from torchiqa.scoring.logistic import Logistic, fit_logistic

LEAST_FOR_FIT = 10
LEAST_GROUPS = 3


@dataclass
class Agreement:
    """Rank correlations keep their sign. The rest follow the logistic, and are NaN without it.

    Args:
        count: How many images there are.
        srcc: Spearman's rank correlation.
        krcc: Kendall's.
        plcc: Pearson's correlation.
        rmse: The root mean square error, in the ratings' units.
        outlier_ratio: The share of errors beyond two of the ratings' deviations.
        curve: The logistic that was fitted.
        residuals: Each image's error.
    """

    count: int
    srcc: float
    krcc: float
    plcc: float = math.nan
    rmse: float = math.nan
    outlier_ratio: float = math.nan
    curve: Logistic | None = None
    residuals: np.ndarray | None = field(default=None, repr=False)


def rank_correlations(scores: np.ndarray, ratings: np.ndarray) -> tuple[float, float]:
    """Spearman's and Kendall's, with infinite scores allowed. NaN if either side is all ties."""
    if len(np.unique(scores)) < 2 or len(np.unique(ratings)) < 2:
        return math.nan, math.nan
    ranks = stats.rankdata(scores)
    return float(stats.spearmanr(ranks, ratings)[0]), float(stats.kendalltau(ranks, ratings)[0])


def agreement(
    scores: np.ndarray,
    ratings: np.ndarray,
    deviations: np.ndarray | None = None,
    parameters: int = 5,
    monotone: bool = True,
) -> Agreement:
    """How well scores follow ratings: SRCC, KRCC, PLCC, RMSE and the outlier ratio.

    Args:
        scores: One for each image.
        ratings: One for each image.
        deviations: Each rating's, for the outlier ratio.
        parameters: The logistic's: 5 or 4.
        monotone: Keep the logistic monotone.

    >>> x = np.linspace(0, 1, 20)
    >>> round(agreement(x, 5 / (1 + np.exp(3 - 8 * x))).plcc, 6)
    1.0
    """
    scores, ratings = np.asarray(scores, float), np.asarray(ratings, float)
    if scores.shape != ratings.shape or np.isnan(scores).any() or not np.isfinite(ratings).all():
        raise ValueError("Give one score and one finite rating per image, with no NaN.")
    result = Agreement(len(scores), *rank_correlations(scores, ratings))
    if len(scores) >= LEAST_FOR_FIT and not math.isnan(result.srcc):
        result.curve = fit_logistic(scores, ratings, parameters, monotone)
        result.residuals = errors = result.curve(scores) - ratings
        result.rmse = float(np.sqrt(np.square(errors).mean()))
        # After a least-squares fit with a free offset and gain, this is Pearson's coefficient.
        result.plcc = math.sqrt(max(1 - result.rmse**2 / ratings.var(), 0))
        if deviations is not None and not np.isnan(deviations).any():
            result.outlier_ratio = float((np.abs(errors) > 2 * deviations).mean())
    return result


def _weighted_correlation(a: np.ndarray, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
    shares = weights / weights.sum(1, keepdims=True)
    a, b = (t - (shares * t).sum(1, keepdims=True) for t in (a, b))
    with np.errstate(invalid="ignore", divide="ignore"):
        return (shares * a * b).sum(1) / np.sqrt((shares * a * a).sum(1) * (shares * b * b).sum(1))


def _weighted_ranks(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Mid-ranks in each resample, in which value i occurs ``weights[:, i]`` times."""
    order = np.argsort(values)
    ordered, cumulative = values[order], np.pad(weights[:, order].cumsum(1), ((0, 0), (1, 0)))
    first, last = (np.searchsorted(ordered, values, side) for side in ("left", "right"))
    return (cumulative[:, first] + cumulative[:, last]) / 2


def resampled(
    scores: np.ndarray,
    ratings: np.ndarray,
    mapped: np.ndarray,
    groups: np.ndarray,
    resamples: int,
    seed: int = 0,
) -> np.ndarray:
    """SRCC and PLCC in each resample of whole ``groups``: (2, resamples), or (2, 0) if too few.

    Images of one reference are not independent, so they are drawn together. The logistic is not
    fitted again. One seed gives all metrics the same resamples, so their differences are paired.
    """
    count = int(groups.max()) + 1
    if count < LEAST_GROUPS or not resamples:
        return np.zeros((2, 0))
    draws = np.random.default_rng(seed).multinomial(count, np.full(count, 1 / count), resamples)
    found = []
    for part in np.array_split(draws, resamples * len(scores) // 200_000 + 1):
        weights = part[:, groups].astype(float)
        ranks = _weighted_ranks(scores, weights), _weighted_ranks(ratings, weights)
        found.append([_weighted_correlation(a, b, weights) for a, b in (ranks, (mapped, ratings))])
    return np.hstack(found)


def limits(samples: np.ndarray) -> list[float]:
    """The ends of the 95% interval of each row."""
    known = (row[np.isfinite(row)] for row in samples)
    ends = (np.percentile(row, (2.5, 97.5)) if len(row) else [math.nan] * 2 for row in known)
    return [float(end) for pair in ends for end in pair]


def bootstrap(
    scores: np.ndarray,
    ratings: np.ndarray,
    mapped: np.ndarray,
    groups: np.ndarray,
    resamples: int,
    seed: int = 0,
) -> list[float]:
    """The ``limits`` of the ``resampled`` SRCC, and then of PLCC."""
    return limits(resampled(scores, ratings, mapped, groups, resamples, seed))
