"""Agreement judged on pairs of images, with no logistic."""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

MOST_PAIRS = 2_000_000
"""Beyond so many, a seeded sample of the pairs stands for all."""
_CRITICAL = stats.norm.ppf(0.95)


class Krasula(NamedTuple):
    """The analysis of Krasula, Fliegel, Le Callet and Klíma (2016).

    Attributes:
        different: How many pairs people rate significantly apart.
        similar: How many they do not.
        different_similar: The area under the ROC curve for telling these by the gap in score.
        threshold: The gap in score that 95% of the similar pairs stay within.
        better_worse: The area for telling the better image of a different pair from the worse.
        correct: The share of different pairs in the right order. A tie is wrong.
    """

    different: int
    similar: int
    different_similar: float
    threshold: float
    better_worse: float
    correct: float


def _area(high: np.ndarray, low: np.ndarray) -> float:
    """The chance that one of ``high`` exceeds one of ``low``. Ties count half."""
    if not len(high) or not len(low):
        return math.nan
    high, low = np.sort(high), np.sort(low)
    beaten = sum(np.searchsorted(low, high, side).mean() for side in ("left", "right"))
    return float(beaten / 2 / len(low))


def krasula(scores: np.ndarray, ratings: np.ndarray, errors: np.ndarray) -> Krasula:
    """How well a metric tells different pairs from similar ones, and better images from worse.

    A pair is different if its z-score exceeds 1.645, as in the authors' program. That is 5% to
    each side, so one pair in ten of equal images counts as different.

    Args:
        scores: One for each image, turned to point the way that the ratings do.
        ratings: Each image's mean rating.
        errors: The standard error of each mean: the votes' deviation over the root of their count.

    >>> krasula(np.array([1.0, 2, 9]), np.array([1.0, 1.1, 5]), np.ones(3) / 4).correct
    1.0
    """
    scores, ratings, errors = (np.asarray(values, float) for values in (scores, ratings, errors))
    if not len(scores) == len(ratings) == len(errors) or np.isnan([scores, ratings, errors]).any():
        raise ValueError("Give one score, rating and standard error per image, with no NaN.")
    if (count := len(scores)) * (count - 1) // 2 <= MOST_PAIRS:
        i, j = np.triu_indices(count, 1)
    else:
        i, ahead = np.random.default_rng(0).integers([[0], [1]], count, (2, MOST_PAIRS))
        j = (i + ahead) % count
    scores, apart = scores.clip(-1e300, 1e300), ratings[i] - ratings[j]
    clear = np.abs(apart) >= _CRITICAL * np.hypot(errors[i], errors[j]).clip(min=1e-6)
    gaps = scores[i] - scores[j]
    toward, similar = (gaps * np.sign(apart))[clear], np.abs(gaps[~clear])
    return Krasula(
        len(toward),
        len(similar),
        _area(np.abs(toward), similar),
        float(np.percentile(similar, 95, method="hazen")) if len(similar) else math.nan,
        _area(toward, -toward),
        float((toward > 0).mean()) if len(toward) else math.nan,
    )


def two_alternative(first: np.ndarray, second: np.ndarray, shares: np.ndarray) -> float:
    """The share of people's choices that a metric also makes, as BAPPS scores it. A tie gets half.

    Args:
        first: The score of each trial's first image, with higher better.
        second: The same for its second.
        shares: The share of people who found the second closer to the reference.

    >>> two_alternative(np.array([1, 5]), np.array([2, 5]), np.array([0.75, 1.0]))
    0.625
    """
    first, second, shares = (np.asarray(values, float) for values in (first, second, shares))
    return float(np.select([second > first, second < first], [shares, 1 - shares], 0.5).mean())
