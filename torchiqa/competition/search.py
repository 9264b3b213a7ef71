"""Group MAD competition (Ma et al.): search scored images for pairs that tell metrics apart."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats


class Attack(NamedTuple):
    """Two images that the defender scores alike, and the attacker most differently.

    Args:
        attacker: The metric that tells them apart.
        defender: The metric that does not.
        level: The defender's level of quality, from 1 for the worst.
        best: The index of the image that the attacker likes most.
        worst: That of the one that it likes least.
        weight: The level's share of the defender's images.
    """

    attacker: str
    defender: str
    level: int
    best: int
    worst: int
    weight: float


def percentiles(quality: np.ndarray) -> np.ndarray:
    """Scores as ranks from 0 to 100: a common scale that needs no human ratings."""
    return 100 * (stats.rankdata(quality) - 1) / max(len(quality) - 1, 1)


def attacks(qualities: Mapping[str, np.ndarray], levels: int = 6, width: float = 9) -> list[Attack]:
    """For each attacker, defender and level, the attacker's extreme pair.

    Args:
        qualities: Each metric's scores by its name, on one scale from 0 to 100 where high is good.
        levels: How many equal steps the defender's range is cut into.
        width: A level holds the images within this much of its centre.
    """
    if len(qualities) < 2 or not all(np.isfinite(q).all() for q in qualities.values()):
        raise ValueError(
            "A search needs two or more metrics, with finite scores on a common scale."
        )
    found = []
    for defender, held in qualities.items():
        centres = held.min() + np.ptp(held) * (np.arange(levels) + 0.5) / levels
        members = [np.flatnonzero(np.abs(held - centre) <= width) for centre in centres]
        total = sum(len(inside) for inside in members if len(inside) > 1)
        for attacker, varied in qualities.items():
            for level, inside in enumerate(members, 1):
                if attacker != defender and len(inside) > 1:
                    order = inside[np.argsort(varied[inside], kind="stable")]
                    found.append(
                        Attack(
                            attacker,
                            defender,
                            level,
                            int(order[-1]),
                            int(order[0]),
                            len(inside) / total,
                        )
                    )
    return found


def disagreements(first: np.ndarray, second: np.ndarray, count: int = 3) -> list[tuple[int, int]]:
    """Pairs (i, j) where the first metric prefers i and the second j, by the widest margins.

    The margin is the smaller of the two gaps. No image is used twice.

    Args:
        first: One metric's scores, where high is good.
        second: The other's, on the same scale.
        count: The most pairs to give.
    """
    left = np.argsort(first, kind="stable")
    pairs: list[tuple[int, int]] = []
    while len(pairs) < count and len(left) > 1:
        a, b = first[left], second[left]
        # Going up the first metric, a falls short by less while the best b so far only grows, so
        # each image's best partner is where the two gaps cross: bisect for it.
        best = np.maximum.accumulate(b)
        crossing = np.searchsorted(a + best, a + b).clip(max=len(a) - 1)
        partners = np.stack([crossing, (crossing - 1).clip(min=0)])
        margins = np.minimum(a - a[partners], best[partners] - b)
        side, i = np.unravel_index(margins.argmax(), margins.shape)
        if margins[side, i] <= 0:
            break
        j = b[: partners[side, i] + 1].argmax()
        pairs.append((int(left[i]), int(left[j])))
        left = np.delete(left, [i, j])
    return pairs


@dataclass
class GroupMAD:
    """``aggressiveness[i, j]`` is of i against j, and so is ``resistance[i, j]``. High is good."""

    names: list[str]
    aggressiveness: np.ndarray
    resistance: np.ndarray
    aggressiveness_ranking: np.ndarray
    resistance_ranking: np.ndarray


def group_mad(pairs: Sequence[Attack], ratings: Sequence[float]) -> GroupMAD:
    """Each metric's aggressiveness and resistance, from people's ratings of the pairs.

    Args:
        pairs: The ``Attack``s that were rated.
        ratings: Each one's mean rating, from -100 to 100: positive if the attacker's best looks
            better.
    """
    if len(pairs) != len(ratings) or not (np.abs(ratings) <= 100).all():
        raise ValueError("Give one rating from -100 to 100 for each pair.")
    names = list(dict.fromkeys(name for pair in pairs for name in (pair.defender, pair.attacker)))
    attack, defence = np.zeros((2, len(names), len(names)))
    for pair, rating in zip(pairs, ratings, strict=True):
        i, j = names.index(pair.attacker), names.index(pair.defender)
        attack[i, j] += pair.weight * rating
        defence[j, i] += pair.weight * (100 - abs(rating))
    return GroupMAD(names, attack, defence, _thurstone(attack.clip(min=0)), _thurstone(defence))


def _thurstone(wins: np.ndarray) -> np.ndarray:
    """Scores s, summing to 0, that maximise ``Σ wins[i, j] log Φ(s[i] - s[j])``."""
    wins = wins / (wins.sum() or 1)

    def cost(s: np.ndarray) -> tuple[float, np.ndarray]:
        gaps = s[:, None] - s
        pull = wins * np.exp(stats.norm.logpdf(gaps) - special.log_ndtr(gaps))
        # The slight ridge keeps a metric that never loses at a finite score.
        return -(wins * special.log_ndtr(gaps)).sum() + 1e-7 * s @ s, pull.sum(0) - pull.sum(
            1
        ) + 2e-7 * s

    scores = optimize.minimize(cost, np.zeros(len(wins)), jac=True, method="BFGS", tol=1e-9).x
    return scores - scores.mean()
