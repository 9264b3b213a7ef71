"""Whether one metric is really better than another."""

import math

import numpy as np
from scipy import stats


def f_test(first: np.ndarray, second: np.ndarray, confidence: float = 0.95) -> int:
    """1 if the first residuals vary significantly less, -1 if more, and 0 if it cannot tell."""
    critical = stats.f.ppf(confidence, len(first) - 1, len(second) - 1)
    return int(second.var() > critical * first.var()) - int(first.var() > critical * second.var())


def kurtosis(residuals: np.ndarray) -> float:
    """3 for a Gaussian. The F-test's assumption counts as met from 2 to 4."""
    return float(stats.kurtosis(residuals, fisher=False))


def paired_t_test(first: np.ndarray, second: np.ndarray) -> float:
    """The one-sided p-value for the first results being higher on average."""
    gaps = (first - second)[np.isfinite(first - second)]
    if len(gaps) < 2 or np.ptp(gaps) == 0:
        return math.nan
    return float(stats.ttest_1samp(gaps, 0, alternative="greater").pvalue)


def paired_bootstrap(first: np.ndarray, second: np.ndarray) -> float:
    """The two-sided p-value for a difference, from two metrics' figures on the same resamples."""
    gaps = (first - second)[np.isfinite(first - second)]
    rarer = min((gaps <= 0).sum(), (gaps >= 0).sum())
    return min(2 * float(rarer + 1) / (len(gaps) + 1), 1.0) if len(gaps) else math.nan


def top_two_counts(results: np.ndarray) -> np.ndarray:
    """For (contenders, cases): in how many cases each is first or second. Ties share a place."""
    beaten_by = (results[None] > results[:, None]).sum(1)
    return ((beaten_by < 2) & np.isfinite(results)).sum(1)
