"""The D-test, the L-test and the P-test. All take scores for which higher is better."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats


def _checked(scores: np.ndarray) -> np.ndarray:
    scores = np.asarray(scores, float)
    if np.isnan(scores).any():
        raise ValueError("The scores hold NaN. Leave those images out.")
    return scores


def d_test(pristine: np.ndarray, distorted: np.ndarray) -> float:
    """The best balanced accuracy with which a threshold tells the two sets apart.

    Args:
        pristine: The scores of undistorted images, where high is good.
        distorted: Those of the others.

    >>> d_test([3, 4], [1, 2, 3, 3])
    0.75
    """
    pristine, distorted = np.sort(_checked(pristine)), np.sort(_checked(distorted))
    below = [np.searchsorted(s, distorted, "right") / len(s) for s in (distorted, pristine)]
    return float((1 + max((below[0] - below[1]).max(), 0)) / 2)


def l_test(ladders: Sequence[ArrayLike] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each ladder's Spearman and Kendall correlation with the right order; their means are L.

    Args:
        ladders: Rows of scores where high is good, from the mildest distortion to the worst. One
            that is all ties gets 0.
    """
    by_length, found = defaultdict(list), np.zeros((2, len(ladders)))
    for index, ladder in enumerate(ladders):
        by_length[np.size(ladder)].append(index)
    for length, indices in by_length.items():
        ranks = (
            stats.rankdata(-_checked(np.array([ladders[i] for i in indices])), axis=1)
            - (length + 1) / 2
        )
        right = np.arange(length) - (length - 1) / 2
        first, second = np.triu_indices(length, 1)
        signs = np.sign(ranks[:, second] - ranks[:, first])
        for row, (ours, theirs) in enumerate(((ranks, right), (signs, np.ones(len(first))))):
            size = np.sqrt(np.square(ours).sum(1) * np.square(theirs).sum())
            found[row, indices] = ours @ theirs / np.where(size > 0, size, 1)
    return found[0], found[1]


@dataclass
class Preferences:
    """``failures`` holds each metric's most reversed pairs, as (better, worse) indices."""

    pairs: int
    wrong: list[int]
    failures: list[list[tuple[int, int]]]

    @property
    def ratios(self) -> list[float]:
        """P, for each metric."""
        return [1 - wrong / self.pairs if self.pairs else float("nan") for wrong in self.wrong]


def _limits(ordered: np.ndarray, values: np.ndarray, threshold: float) -> np.ndarray:
    """For each value, the first place in ``ordered`` that exceeds it by more than the threshold.

    This bisects on the difference itself, for ``value + threshold`` would round another way.
    """
    low, high = np.zeros(len(values), int), np.full(len(values), len(ordered))
    while (low < high).any():
        middle = (low + high) // 2
        clear = (ordered[middle.clip(max=len(ordered) - 1)] - values > threshold) | (low == high)
        low, high = np.where(clear, low, middle + 1), np.where(clear, middle, high)
    return low


def p_test(
    judges: np.ndarray, metrics: np.ndarray, threshold: float = 40, failures: int = 3
) -> Preferences:
    """How often each metric agrees on the pairs that every judge puts far apart.

    Args:
        judges: (count, images) scores on one scale. They must agree on which image is better.
        metrics: (count, images) scores where high is good. A tie counts as wrong.
        threshold: The least gap of a pair.
        failures: How many of each metric's worst pairs to keep.

    >>> p_test([[0, 50, 100]], [[1, 3, 2]]).ratios
    [0.6666666666666667]
    """
    from torchiqa.kernels.pairs.cpu import count_pairs

    judges, metrics = np.atleast_2d(_checked(judges)), np.atleast_2d(_checked(metrics))
    if not threshold >= 0 or not np.isfinite(judges).all() or judges.shape[1] != metrics.shape[1]:
        raise ValueError(
            "Give finite judges, one score per image from each, and a threshold of 0 or more."
        )
    order = np.argsort(judges[0])
    judges = judges[:, order]
    limits = np.array([_limits(np.sort(row), row, threshold) for row in judges], np.int32)
    ranks, theirs = (
        np.ascontiguousarray(stats.rankdata(t, "min", axis=1) - 1, np.int32)
        for t in (judges, metrics[:, order])
    )
    pairs, wrong, lowest = count_pairs(ranks, limits, theirs)
    worst = []
    for own, errors, least in zip(theirs, wrong, lowest, strict=True):
        found = []
        for i in np.argsort(least.astype(int) - own, kind="stable")[:failures]:
            if errors[i]:
                better = (ranks >= limits[:, i : i + 1]).all(0) & (own == least[i])
                found.append((int(order[better.argmax()]), int(order[i])))
        worst.append(found)
    return Preferences(int(pairs.sum()), wrong.sum(1).tolist(), worst)
