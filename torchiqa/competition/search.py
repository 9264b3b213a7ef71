"""Group MAD competition (Ma et al.): search scored images for pairs that tell metrics apart."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from torchiqa.core import checks

MOST_METRICS, MOST_LEVELS = 100, 100


class Attack(NamedTuple):
    """Two images that the defender scores alike, and the attacker most differently.

    Args:
        attacker: The metric that tells them apart.
        defender: The metric that does not.
        level: The defender's level of quality, from 1 for the worst.
        best: The index of the image that the attacker likes most.
        worst: That of the one that it likes least.
        weight: The level's share of the defender's images, among the levels that have a pair.
    """

    attacker: str
    defender: str
    level: int
    best: int
    worst: int
    weight: float


def attacks(
    qualities: Mapping[str, np.ndarray],
    levels: int = 6,
    width: float = 9,
    tolerance: float = 2,
    scores: Mapping[str, np.ndarray] | None = None,
) -> list[Attack]:
    """For each attacker, defender and level, the attacker's widest pair that the defender ties.

    A level gives none if it has no such pair, or if a lower level has given that very pair.

    Args:
        qualities: Each metric's scores by its name, on one scale from 0 to 100 where high is good.
        levels: How many equal steps the defender's range is cut into.
        width: A level holds the images within this much of its centre.
        tolerance: The most by which the defender's qualities of a pair differ.
        scores: Each metric's own scores. A scale may be flat where they are not, so the defender's
            must also differ by at most ``tolerance`` percent of their finite range.
    """
    require_search(len(qualities), levels, width, tolerance)
    if not all(len(q) and np.isfinite(q).all() for q in qualities.values()):
        raise ValueError("A search needs finite scores on a common scale.")
    found = []
    for defender, held in qualities.items():
        own = held if scores is None else np.asarray(scores[defender], float)
        finite = own[np.isfinite(own)]
        near = tolerance / 100 * np.ptp(finite) if scores is not None and len(finite) else tolerance
        centres = held.min() + np.ptp(held) * (np.arange(levels) + 0.5) / levels
        runs = []
        for centre in centres:
            inside = np.flatnonzero(np.abs(held - centre) <= width)
            inside = inside[np.argsort(own[inside], kind="stable")]
            ends = np.minimum(_reach(own[inside], near), _reach(held[inside], tolerance))
            runs.append((inside, ends))
        for attacker in (name for name in qualities if name != defender):
            widest = {
                level: (*inside[list(pair)].tolist(), len(inside))
                for level, (inside, ends) in enumerate(runs, 1)
                if (pair := _widest(qualities[attacker][inside], ends))
            }
            # Levels overlap, and a pair that is rated twice would count as two.
            firsts = {each[:2]: level for level, each in reversed(widest.items())}
            widest = {level: widest[level] for level in sorted(firsts.values())}
            total = sum(size for *_, size in widest.values())
            found += [
                Attack(attacker, defender, level, best, worst, size / total)
                for level, (best, worst, size) in widest.items()
            ]
    return found


def require_search(metrics: int, levels: int, width: float, tolerance: float) -> None:
    if not 2 <= metrics <= MOST_METRICS:
        raise ValueError(f"A search needs two or more metrics, and at most {MOST_METRICS}.")
    checks.require_integer("levels", levels, 1, MOST_LEVELS)
    checks.require_between("width", width, 0, 100)
    checks.require_between("tolerance", tolerance, 0, 100)


def _reach(values: np.ndarray, tolerance: float) -> np.ndarray:
    """For values that rise or fall, the end of the run from each one that stays so near to it."""
    falls = len(values) > 0 and values[-1] < values[0]
    # Rounding can put a dent in a flat stretch of a curve.
    rising = np.maximum.accumulate(-values if falls else values)
    return np.searchsorted(rising, rising + tolerance, "right")


def _widest(values: np.ndarray, ends: np.ndarray) -> tuple[int, int] | None:
    """The places of the greatest and least value in the run ``i:ends[i]`` where they differ most.

    Any run is covered by two stretches whose length is a power of two.
    """
    starts, gaps = np.arange(len(values)), np.zeros(len(values))
    most, least, size = values, values, 1
    while (ends - starts >= size).any():
        (first,) = ((size <= ends - starts) & (ends - starts < 2 * size)).nonzero()
        last = ends[first] - size
        gaps[first] = np.maximum(most[first], most[last]) - np.minimum(least[first], least[last])
        most, least = np.maximum(most[:-size], most[size:]), np.minimum(least[:-size], least[size:])
        size *= 2
    if not gaps.any():
        return None
    run = values[(start := int(gaps.argmax())) : ends[start]]
    return start + int(run.argmax()), start + int(run.argmin())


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
