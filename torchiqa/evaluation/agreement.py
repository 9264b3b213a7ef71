"""How well one metric's scores agree with ratings."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import stats

from torchiqa.evaluation.significance import Jackknife
from torchiqa.scoring.logistic import Logistic, fit_logistic

LEAST_FOR_FIT = 10
LEAST_PHOTOGRAPHS = 3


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
        resampled: From ``evaluate``: the three correlations by name, with photographs left out.
    """

    count: int
    srcc: float
    krcc: float
    plcc: float = math.nan
    rmse: float = math.nan
    outlier_ratio: float = math.nan
    curve: Logistic | None = None
    residuals: np.ndarray | None = field(default=None, repr=False)
    resampled: dict[str, Jackknife] = field(default_factory=dict, repr=False)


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
    sign: int = 0,
) -> Agreement:
    """How well scores follow ratings: SRCC, KRCC, PLCC, RMSE and the outlier ratio.

    Args:
        scores: One for each image.
        ratings: One for each image.
        deviations: Each rating's, for the outlier ratio.
        parameters: The logistic's: 5 or 4.
        monotone: Keep the logistic monotone.
        sign: 1 if the ratings should rise with the scores, or -1 if they should fall. Then a
            metric that runs backwards has negative rank correlations, and no logistic turns it
            round: its curve is flat, and its PLCC is 0.

    >>> x = np.linspace(0, 1, 20)
    >>> round(agreement(x, 5 / (1 + np.exp(3 - 8 * x))).plcc, 6)
    1.0
    """
    scores, ratings = np.asarray(scores, float), np.asarray(ratings, float)
    if scores.shape != ratings.shape or np.isnan(scores).any() or not np.isfinite(ratings).all():
        raise ValueError("Give one score and one finite rating per image, with no NaN.")
    result = Agreement(len(scores), *rank_correlations((sign or 1) * scores, ratings))
    if len(scores) >= LEAST_FOR_FIT and not math.isnan(result.srcc):
        backwards = sign != 0 and result.srcc < 0
        result.curve = fit_logistic(scores, ratings, parameters, monotone)
        if backwards:
            result.curve = replace(result.curve, height=0.0, tilt=0.0, level=float(ratings.mean()))
        result.residuals = errors = result.curve(scores) - ratings
        result.rmse = float(np.sqrt(np.square(errors).mean()))
        # After a least-squares fit with a free offset and gain, this is Pearson's coefficient.
        result.plcc = 0.0 if backwards else math.sqrt(max(1 - result.rmse**2 / ratings.var(), 0))
        if deviations is not None and not np.isnan(deviations).any():
            result.outlier_ratio = float((np.abs(errors) > 2 * deviations).mean())
    return result


def _pearson(first: np.ndarray, second: np.ndarray) -> float:
    """0 if either side is all ties."""
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else 0.0


def resampled(
    found: Agreement, scores: np.ndarray, ratings: np.ndarray, batches: np.ndarray
) -> dict[str, Jackknife]:
    """The figures with each batch of photographs left out in turn; or none, if there are too few.

    ``scores`` point the way that the ratings do. Of the logistic, only the offset and gain are
    fitted again.
    """
    names = np.unique(batches)
    if len(names) < LEAST_PHOTOGRAPHS or found.residuals is None:
        return {}
    rows = []
    for name in names:
        kept = batches != name
        x, y, errors = scores[kept], ratings[kept], found.residuals[kept]
        rows.append([
            _pearson(stats.rankdata(x), stats.rankdata(y)),
            stats.kendalltau(x, y, method="asymptotic")[0] if len(x) > 2 else math.nan,
            _pearson(y + errors, y) if found.plcc else 0.0,
        ])  # fmt: skip
    figures = zip(("srcc", "krcc", "plcc"), np.transpose(rows), strict=True)
    return {key: Jackknife(getattr(found, key), names, values) for key, values in figures}
