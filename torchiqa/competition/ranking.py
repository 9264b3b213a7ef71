"""From ratings of a competition's pairs to a ranking of its metrics, with limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special, stats
from scipy.sparse.csgraph import connected_components

from torchiqa.competition.search import MOST_METRICS, Attack
from torchiqa.evaluation.significance import LEVEL

MOST_PAIRS, MOST_RATERS = 100_000, 10_000
_DRAWS, _AT_ONCE = 2000, 200
_ROUNDING = 100 / 3 / math.sqrt(12)
"""The deviation that a scale of seven steps gives a rating, even where all the raters agree."""
_RIDGE = 2e-7
"""It keeps a metric that never loses at a finite score."""


@dataclass
class Ranking:
    """Each metric's score by Thurstone's case V, where high is good.

    Args:
        scores: They sum to 0.
        low: The lower 95% limit of each, for other people who rate the same pairs.
        high: The upper one.
        verdicts: At ``[i, j]``, 1 if i is significantly above j, -1 if below, or else 0.
    """

    scores: np.ndarray
    low: np.ndarray
    high: np.ndarray
    verdicts: np.ndarray


@dataclass
class GroupMAD:
    """What ``group_mad`` finds. High is good, and a duel with no pair is NaN.

    Args:
        names: The metrics.
        aggressiveness: At ``[i, j]``, that of i against j.
        resistance: Likewise.
        backwards: Whether each one's attacks backfire on average. Such a metric gets no verdict in
            its favour, and no score for resistance, which cannot see a direction.
        by_aggressiveness: The ``Ranking``; or None, if the ratings allow no limits.
        by_resistance: Likewise.
        unranked: Why there is no ranking, if there is none.
    """

    names: list[str]
    aggressiveness: np.ndarray
    resistance: np.ndarray
    backwards: np.ndarray
    by_aggressiveness: Ranking | None = None
    by_resistance: Ranking | None = None
    unranked: str = ""


class Ratings(NamedTuple):
    """Each pair's mean rating, and how sure those are."""

    means: np.ndarray
    errors: sparse.csr_array | None = None
    """A row for each independent source of error, such as a rater: how far it moves each mean."""
    freedom: float = math.inf
    """The degrees of freedom with which ``errors`` are known."""
    counts: np.ndarray | None = None
    """How many people rated each pair."""


def of_raters(votes: np.ndarray) -> Ratings:
    """From (raters, pairs), with NaN where one gave no rating."""
    means, counts = np.nanmean(votes, 0), np.isfinite(votes).sum(0)
    if counts.min() < 2:
        return Ratings(means, counts=counts)
    own = np.nan_to_num(votes - means) / np.sqrt(counts * (counts - 1))
    rounding = sparse.diags_array(_ROUNDING / np.sqrt(counts))
    errors = sparse.vstack([sparse.csr_array(own), rounding], format="csr")
    return Ratings(means, errors, counts.min() - 1, counts)


def of_images(
    pairs: Sequence[Attack], quality: np.ndarray, deviations: np.ndarray, votes: np.ndarray
) -> Ratings:
    """From each image's own rating out of 100, with the deviation and count of its votes or NaN.

    A count of 1 says that the deviation is the rating's standard error.
    """
    errors = deviations / np.sqrt(np.where(votes > 0, votes, np.nan))
    best, worst = np.array([(pair.best, pair.worst) for pair in pairs]).T
    means, moves = quality[best] - quality[worst], np.concatenate([errors[best], -errors[worst]])
    if not np.isfinite(moves).all():
        return Ratings(means)
    places = np.concatenate([best, worst]), np.tile(np.arange(len(pairs)), 2)
    freedom = np.min(votes[votes >= 2] - 1.0, initial=math.inf)
    return Ratings(means, sparse.csr_array((moves, places), (len(quality), len(pairs))), freedom)


def group_mad(pairs: Sequence[Attack], ratings: ArrayLike) -> GroupMAD:
    """Each metric's aggressiveness and resistance, from people's ratings of the pairs.

    Args:
        pairs: The ``Attack``s that were rated.
        ratings: A row for each person, with a rating of each pair from -100 to 100: positive if
            the attacker's best looks better, and NaN if they gave none. A ranking needs two
            ratings of every pair.
    """
    votes = np.atleast_2d(np.asarray(ratings, float))
    if (
        votes.shape[1:] != (len(pairs),)
        or not len(pairs)
        or (np.abs(votes) > 100).any()
        or np.isnan(votes).all(0).any()
    ):
        raise ValueError("Give each person's ratings from -100 to 100, and one or more per pair.")
    require_few(len(pairs), len(votes))
    return rank(pairs, of_raters(votes))


def require_few(pairs: int, raters: int) -> None:
    if pairs > MOST_PAIRS or raters > MOST_RATERS:
        raise ValueError(
            f"The limits of a ranking are {MOST_PAIRS:,} pairs and {MOST_RATERS:,} raters."
        )


def rank(pairs: Sequence[Attack], ratings: Ratings) -> GroupMAD:
    names = list(dict.fromkeys(name for pair in pairs for name in (pair.defender, pair.attacker)))
    if (count := len(names)) > MOST_METRICS:
        raise ValueError(f"There are {count:,} metrics, and the limit is {MOST_METRICS}.")
    duels = np.array([names.index(p.attacker) * count + names.index(p.defender) for p in pairs])
    weights = np.array([pair.weight for pair in pairs], float)
    totals = np.bincount(duels, weights, count * count)
    places = np.arange(len(pairs)), duels
    shares = sparse.csr_array((weights / totals[duels], places), (len(pairs), count * count))

    def by_duel(values: np.ndarray) -> np.ndarray:
        """Each row of values for the pairs, as weighted means by attacker and defender."""
        return (np.atleast_2d(values) @ shares).reshape(-1, count, count)

    fought, means = totals.reshape(count, count) > 0, ratings.means
    attack, defence = by_duel(means)[0], by_duel(100 - np.abs(means))[0].T
    matrices = np.where(fought, attack, math.nan), np.where(fought.T, defence, math.nan)
    found = GroupMAD(names, *matrices, backwards=attack.sum(1) < 0)
    mutual = fought & fought.T
    if ratings.errors is None:
        found.unranked = (
            "its limits need two people's ratings of every pair, or a database with deviations "
            "and votes"
        )
        return found
    if connected_components(mutual)[0] > 1:
        found.unranked = "some metrics have no pairs with the others, as attacker or as defender"
        return found

    def scores(gaps: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        wins = by_duel(gaps), by_duel(100 - sizes).transpose(0, 2, 1)
        return np.stack([_thurstone(each.clip(min=0) * mutual) for each in wins])

    # The means are drawn from their Student's t distribution. Noise inflates the size of a mean
    # near 0, so a draw also takes from each size up to twice the likely excess.
    spread = np.sqrt(ratings.errors.power(2).sum(0)).clip(min=1e-12)
    clear = np.abs(means) / spread
    excess = 2 * spread * (stats.norm.pdf(clear) - clear * stats.norm.sf(clear))
    generator, drawn = np.random.default_rng(0), []
    for _ in range(_DRAWS // _AT_ONCE):
        noise = generator.normal(size=(_AT_ONCE, ratings.errors.shape[0])) @ ratings.errors
        if math.isfinite(freedom := ratings.freedom):
            noise /= np.sqrt(generator.chisquare(freedom, (_AT_ONCE, 1)) / freedom)
        sizes = np.abs(means) + np.where(means < 0, -noise, noise)
        sizes -= generator.uniform(0, 2, (_AT_ONCE, 1)) * excess
        drawn.append(scores(means + noise, sizes))
    both = zip(scores(means, np.abs(means))[:, 0], np.concatenate(drawn, 1), strict=True)
    found.by_aggressiveness, resisting = (_ranking(*each, found.backwards) for each in both)
    for values in (resisting.scores, resisting.low, resisting.high):
        values[found.backwards] = math.nan
    found.by_resistance = resisting
    return found


def _ranking(scores: np.ndarray, draws: np.ndarray, backwards: np.ndarray) -> Ranking:
    low, high = np.quantile(draws, (LEVEL / 2, 1 - LEVEL / 2), axis=0)
    ahead = (draws[:, :, None] > draws[:, None]).mean(0) > 1 - LEVEL / 2
    ahead &= (scores[:, None] > scores) & ~backwards[:, None]
    return Ranking(scores, np.minimum(low, scores), np.maximum(high, scores), ahead * 1 - ahead.T)


def _thurstone(wins: np.ndarray) -> np.ndarray:
    """Scores s, summing to 0, that maximise ``Σ wins[i, j] log Φ(s[i] - s[j])``.

    ``wins`` is (draws, metrics, metrics). The sum is concave, so Newton's method finds them.
    """
    wins = wins / wins.sum((1, 2), keepdims=True).clip(min=1e-300)
    scores, eye = np.zeros(wins.shape[:2]), np.eye(wins.shape[1])
    moving = np.arange(len(wins))
    for _ in range(50):
        own = scores[moving]
        gaps = own[:, :, None] - own[:, None]
        slopes = np.exp(-(gaps**2) / 2 - special.log_ndtr(gaps)) / math.sqrt(2 * math.pi)
        pulls = wins[moving] * slopes
        bends = pulls * (gaps + slopes)
        bends = bends + bends.transpose(0, 2, 1)
        gradient = pulls.sum(2) - pulls.sum(1) - _RIDGE * own
        curvature = eye * (bends.sum(2, keepdims=True) + _RIDGE) - bends
        step = np.linalg.solve(curvature, gradient[..., None])[..., 0]
        scores[moving] += step
        if not len(moving := moving[np.abs(step).max(1) > 1e-5]):
            break
    return scores - scores.mean(1, keepdims=True)
