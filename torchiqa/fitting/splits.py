"""Splits of a database by reference image, so that no picture is seen on both sides."""

from collections.abc import Iterator

import numpy as np

from torchiqa.core import checks
from torchiqa.evaluation.database import Choices, Database

HELD_OUT = 0.2
LEAST_REFERENCES = 3


def require_references(groups: np.ndarray) -> None:
    if (count := len(np.unique(groups))) < LEAST_REFERENCES:
        raise ValueError(
            f"The ratings cover {count} reference images, and a split by reference needs "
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


def splits(groups: np.ndarray, count: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A fifth of the references to hold out, and the rest in a random order.

    Each is held out once before any is again, and no split is made twice.
    """
    require_references(groups)
    generator, names = np.random.RandomState(seed), np.unique(groups)
    seen: set[frozenset] = set()
    size = max(round(HELD_OUT * len(names)), 1)
    for _ in range(checks.require_integer("splits", count, 1)):
        shuffled = generator.permutation(names)
        for first in range(0, len(names) - size + 1, size):
            held = shuffled[first : first + size]
            if frozenset(held.tolist()) not in seen and len(seen) < count:
                seen.add(frozenset(held.tolist()))
                yield held, shuffled[~np.isin(shuffled, held)]
