"""Run the three tests on an exploration folder."""

import filecmp
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from torchiqa.evaluation.database import Database
from torchiqa.exploration.criteria import Preferences, d_test, l_test, p_test
from torchiqa.exploration.judges import Judge, default_judges
from torchiqa.factory import MetricLike, resolve
from torchiqa.io.atomic import PathLike
from torchiqa.io.tables import read_table
from torchiqa.scoring.cache import Column, score_columns
from torchiqa.scoring.engine import Settings
from torchiqa.scoring.imported_scores import complete_columns
from torchiqa.scoring.job import Progress
from torchiqa.scoring.rows import Item

_COLUMNS = ("distorted", "reference", "type", "level")


@dataclass
class Collection:
    """Images with their distortion's type and level. Level 0 is pristine."""

    names: list[str]
    items: list[Item]
    types: list[str] = field(default_factory=list)
    levels: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def ladders(self) -> list[list[int]]:
        """Each reference's images of one type, by level. One that repeats the last is left out."""
        found = defaultdict(list)
        for index in np.argsort(self.levels, kind="stable").tolist():
            if self.levels[index] > 0:
                found[self.items[index].reference, self.types[index]].append(index)
        distinct = ([*{self.levels[i]: i for i in ladder}.values()] for ladder in found.values())
        ladders = (
            [ladder[0], *(i for last, i in pairwise(ladder) if not self._same_file(last, i))]
            for ladder in distinct
        )
        return [ladder for ladder in ladders if len(ladder) > 1]

    def _same_file(self, *indices: int) -> bool:
        first, second = (self.items[index].distorted for index in indices)
        return first.is_file() and second.is_file() and filecmp.cmp(first, second, shallow=False)


def read_collection(folder: PathLike) -> Collection:
    path = Path(folder) / "manifest.csv" if Path(folder).is_dir() else Path(folder)
    if not path.is_file():
        raise ValueError(f"{folder} has no manifest.csv. Make the folder with torchiqa distort.")
    table = read_table(path, lambda keys: set(_COLUMNS) <= set(keys), ", ".join(_COLUMNS))
    name, reference, kind, level = (table.find([column]) or 0 for column in _COLUMNS)
    names, references = ([t.replace("\\", "/") for t in table.texts(c)] for c in (name, reference))
    items = [Item(path.parent / n, path.parent / r) for n, r in zip(names, references, strict=True)]
    return Collection(names, items, table.texts(kind), np.array(table.numbers(level)))


def of_database(database: Database, pristine: bool = True) -> Collection:
    """The rated images; and then, if they have levels, each reference as a ``pristine`` image."""
    entries = database.entries
    names, types = [e.name for e in entries], [e.type for e in entries]
    items = [
        Item(
            e.distorted or Path(e.name),
            e.reference or (Path(e.reference_name) if e.reference_name else None),
        )
        for e in entries
    ]
    levels = [e.level for e in entries]
    if np.isnan(levels).all() or not all(e.reference_name for e in entries):
        return Collection(names, items)
    wanted = pristine and 0 not in levels
    references = {e.reference: e.reference_name for e in entries if e.reference and wanted}
    for path, name in references.items():
        names, items = [*names, name or path.name], [*items, Item(path, path)]
    more = len(references)
    return Collection(names, items, [*types, *[""] * more], np.array([*levels, *[0] * more], float))


@dataclass
class Exploration:
    """What ``explore`` finds.

    Args:
        collection: The images.
        columns: Each metric's scores.
        d: Each one's D-test; empty for a set with no levels.
        l: Each one's L-test, likewise.
        p: The P-test.
        judges: The metrics that picked its pairs.
        threshold: The least gap of such a pair.
    """

    collection: Collection
    columns: list[Column]
    d: list[float]
    l: list[tuple[np.ndarray, np.ndarray]]  # noqa: E741
    p: Preferences
    judges: list[Judge]
    threshold: float


def explore(
    collection: Collection | Database | PathLike,
    metrics: Sequence[MetricLike] = (),
    score_files: Sequence[PathLike] = (),
    *,
    judges: Sequence[Judge] | None = None,
    ratings: np.ndarray | None = None,
    threshold: float = 40,
    directions: Mapping[str, bool] | None = None,
    settings: Settings | None = None,
    cache: bool = True,
    progress: Progress | None = None,
) -> Exploration:
    """The D-, L- and P-test.

    Args:
        collection: A folder from ``generate``, or a rated database. D and L need its levels.
        metrics: The specs or metrics to test.
        score_files: Tables of scores that were computed elsewhere.
        judges: The metrics that pick the P-test's pairs, with their logistics.
        ratings: Human ratings, with higher better, to pick them instead.
        threshold: The least gap between the images of a pair, on the judges' or ratings' scale.
        directions: For the columns of ``score_files``, whether higher is better.
        settings: The device and the number of workers.
        cache: Reuse and keep scores, by spec and file content.
        progress: Called with (done, total).
    """
    if isinstance(collection, Database):
        collection = of_database(collection, pristine=not score_files)
    elif not isinstance(collection, Collection):
        collection = read_collection(collection)
    if ratings is not None and len(ratings) not in (
        len(collection.names),
        (collection.levels != 0).sum(),
    ):
        raise ValueError("Give one rating for each distorted image.")
    judges = [] if ratings is not None else list(default_judges() if judges is None else judges)
    outside = {c.name: c for c in complete_columns(score_files, collection.names, directions or {})}
    tested = {metric.spec: metric for metric in map(resolve, metrics)}
    judging = {judge.spec: resolve(judge.spec) for judge in judges if judge.spec not in outside}
    if not tested and not outside:
        raise ValueError("There is nothing to test. Add -m, or --scores.")
    for column in outside.values():
        column.quality()  # Fails before the work if a direction is unknown.
    wanted = tested | judging
    scored = score_columns(collection.items, list(wanted.values()), settings, cache, progress)
    found = outside | dict(zip(wanted, scored, strict=True))
    columns = [found[name] for name in tested | outside]
    qualities = [c.quality() for c in columns]
    ladders = collection.ladders()
    pristine = collection.levels == 0
    verdicts = np.array(
        [ratings] if ratings is not None else [j.curve(found[j.spec].scores) for j in judges]
    )
    return Exploration(
        collection,
        columns,
        [d_test(q[pristine], q[~pristine]) for q in qualities if 0 < pristine.sum() < len(q)],
        [l_test([q[ladder] for ladder in ladders]) for q in qualities if ladders],
        p_test(verdicts, np.array(qualities)[:, : verdicts.shape[1]], threshold),
        judges,
        threshold,
    )
