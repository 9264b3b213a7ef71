"""Splits of a database by photograph, so that none is seen on both sides."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats

from torchiqa.core import checks
from torchiqa.evaluation.database import Choices, Database
from torchiqa.evaluation.significance import LEVEL

HELD_OUT = 0.2
LEAST_REFERENCES = 3
MOST_SPLITS, MOST_SEED = 10_000, 2**32 - 1


def require_plan(count: int, seed: int) -> None:
    checks.require_integer("splits", count, 1, MOST_SPLITS)
    checks.require_integer("seed", seed, 0, MOST_SEED)


def require_references(groups: np.ndarray) -> None:
    if (count := len(np.unique(groups))) < LEAST_REFERENCES:
        raise ValueError(
            f"The ratings cover {count} different photographs, and a split needs "
            f"{LEAST_REFERENCES}. Use a larger database."
        )


def require_fittable(database: Database, needs_reference: bool, name: str) -> None:
    if isinstance(database, Choices):
        raise ValueError(f"{database.name} holds choices. A fit needs a rating for each image.")
    if database.higher_is_better is None:
        raise ValueError(
            f"{database.name} does not say whether high ratings are good. Call the column mos or "
            "dmos, or add --high-is."
        )
    if needs_reference and any(item.reference is None for item in database.with_images().items()):
        raise ValueError(f"{name} needs references, and {database.name} has none.")
    require_references(database.groups)


def _held_out(references: int) -> int:
    return max(round(HELD_OUT * references), 1)


def splits(groups: np.ndarray, count: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A fifth of the references to hold out, and the rest in a random order.

    Each is held out once before any is again, and no split is made twice.
    """
    require_plan(count, seed)
    require_references(groups)
    generator, names = np.random.RandomState(seed), np.unique(groups)
    seen: set[frozenset] = set()
    size = _held_out(len(names))
    for _ in range(count):
        if len(seen) == count:
            return
        shuffled = generator.permutation(names)
        for first in range(0, len(names) - size + 1, size):
            held = shuffled[first : first + size]
            if frozenset(held.tolist()) not in seen and len(seen) < count:
                seen.add(frozenset(held.tolist()))
                yield held, shuffled[~np.isin(shuffled, held)]


def mean_limits(values: Sequence[float] | np.ndarray, references: int) -> tuple[float, float]:
    """95% limits for the mean of a figure over ``splits``; NaN for a single split.

    Splits share photographs, so the variance has Nadeau and Bengio's correction.
    """
    known = np.asarray(values, float)[np.isfinite(values)]
    if len(known) < 2:
        return math.nan, math.nan
    held = _held_out(references)
    error = math.sqrt(known.var(ddof=1) * (1 / len(known) + held / (references - held)))
    reach = stats.t.isf(LEVEL / 2, min(len(known), references) - 1) * error
    return float(known.mean() - reach), float(known.mean() + reach)
