"""Metrics against databases."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy import stats

from torchiqa.evaluation.agreement import Agreement, agreement, limits, resampled
from torchiqa.evaluation.database import Choices, Database
from torchiqa.factory import MetricLike, resolve
from torchiqa.io.atomic import PathLike
from torchiqa.scoring.cache import Column, score_columns
from torchiqa.scoring.engine import Settings
from torchiqa.scoring.files import ScoreFile, read_scores
from torchiqa.scoring.imported_scores import match_scores
from torchiqa.scoring.job import Progress


@dataclass
class Result:
    """One metric on one database. Correlations are positive where it agrees with people."""

    column: Column
    overall: Agreement
    by_type: dict[str, Agreement]
    intervals: list[float]
    sign: float = 1
    """What turns the scores to point the way that the ratings do."""
    resampled: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False)
    """SRCC in each resample. All metrics get the same ones."""


@dataclass
class Evaluation:
    """What ``evaluate`` finds.

    Args:
        databases: The rated databases.
        results: By the database's name, and then by the metric's spec.
        parameters: How many the logistic has.
        notes: What a report should say.
        monotone: Whether the logistic was kept monotone.
        choices: Each two-alternative database, with its scores.
    """

    databases: list[Database]
    results: dict[str, dict[str, Result]]
    """By the database's name, then the metric's."""
    parameters: int
    notes: list[str]
    monotone: bool = True
    choices: list[tuple[Database, list[Column]]] = field(default_factory=list)
    """Two-alternative data and its scores. It is in neither ``databases`` nor ``results``."""

    @property
    def metrics(self) -> list[str]:
        return list(dict.fromkeys(name for results in self.results.values() for name in results))

    def figure(self, database: str, metric: str, figure: str = "srcc") -> float:
        """One figure of ``Agreement``, or NaN if the metric did not score that database."""
        result = self.results[database].get(metric)
        return getattr(result.overall, figure) if result else math.nan

    def across(self, metric: str, figure: str = "srcc") -> np.ndarray:
        """The same for each database."""
        return np.array([self.figure(name, metric, figure) for name in self.results])

    def average(self, metric: str, figure: str = "srcc", weighted: bool = True) -> float:
        """Their mean, by default ``weighted`` by the databases' sizes."""
        sizes = [len(database) if weighted else 1 for database in self.databases]
        return float(np.average(self.across(metric, figure), weights=sizes))


def evaluate(
    databases: Database | Sequence[Database],
    metrics: Sequence[MetricLike] = (),
    score_files: Sequence[PathLike] = (),
    *,
    directions: Mapping[str, bool] | None = None,
    partial: bool = False,
    parameters: int = 5,
    resamples: int = 1000,
    settings: Settings | None = None,
    cache: bool = True,
    progress: Progress | None = None,
    monotone: bool = True,
) -> Evaluation:
    """Score each database, and compare the scores with its ratings.

    Args:
        databases: One or more, from ``load_database``.
        metrics: Specs, metrics or wrapped functions.
        score_files: Tables of scores that were computed elsewhere.
        directions: For the columns of those, whether higher is better.
        partial: Drop the ratings that lack an image or a score.
        parameters: Of the logistic: 5 or 4.
        resamples: For the confidence limits and the paired test; 0 skips them.
        settings: The device and the number of workers.
        cache: Reuse and keep scores, by spec and file content.
        progress: Called with (done, total).
        monotone: If false, the logistic is free to run backwards.
    """
    built = list({metric.spec: metric for metric in map(resolve, metrics)}.values())
    files = [read_scores(Path(path)) for path in score_files]
    used: set[Path] = set()
    evaluation = Evaluation([], {}, parameters, [], monotone)
    for database in [databases] if isinstance(databases, Database) else databases:
        outside = _outside_columns(database, files, directions or {}, used)
        kept = _kept(database, outside, partial)
        if built:
            database.with_images(partial)
            kept &= np.array([entry.missing() is None for entry in database.entries])
        kept = Choices.whole_trials(kept) if isinstance(database, Choices) else kept
        database = database.subset(kept)
        if not len(database) or not (built or outside):
            raise ValueError(
                f"Nothing scores {database.name}. Add -m, or --scores with its images' names."
            )
        while database.name in evaluation.results:
            database = replace(database, name=database.name + "'")
        columns = score_columns(
            database.items(), built, settings or Settings(share=False), cache, progress
        )
        for column in outside:
            while column.name in [other.name for other in columns]:
                column.name += " (file)"
            columns.append(replace(column, scores=column.scores[kept]))
        if isinstance(database, Choices):
            for column in columns:
                column.quality()  # It raises if the direction is unknown.
            evaluation.choices.append((database, columns))
            evaluation.notes += database.notes
            continue
        evaluation.databases.append(database)
        evaluation.results[database.name] = {
            c.name: _compare(c, database, (parameters, monotone), resamples) for c in columns
        }
        evaluation.notes += database.notes + _unsigned(database, columns)
    if unused := [file.path for file in files if file.path not in used]:
        raise ValueError(
            f"{unused[0]} fits no database. Its names must be the database's, or a bare list must "
            "have one number per rating."
        )
    return evaluation


def _outside_columns(
    database: Database, files: Sequence[ScoreFile], directions: Mapping[str, bool], used: set[Path]
) -> list[Column]:
    names, columns = [entry.name for entry in database.entries], []
    for file in files:
        for column in match_scores(file, names, directions):
            # A manifest may be its own score file; then its ratings are no metric.
            if not np.isnan(column.scores).all() and not np.array_equal(
                column.scores, database.scores
            ):
                used.add(file.path)
                columns.append(column)
    return columns


def _kept(database: Database, columns: Sequence[Column], partial: bool) -> np.ndarray:
    kept = np.ones(len(database), bool)
    for column in columns:
        gaps = np.isnan(column.scores)
        if gaps.any() and not partial:
            raise ValueError(
                f"{column.name} has no score for {gaps.sum()} images of {database.name}, such as "
                f"{database.entries[gaps.argmax()].name}. Add them, or add --partial."
            )
        kept &= ~gaps
    return kept


def _unsigned(database: Database, columns: Sequence[Column]) -> list[str]:
    if database.higher_is_better is None:
        return [
            f"{database.name} does not say whether high ratings are good, so its correlations have "
            "no sign. Call the column mos or dmos, or add --high-is."
        ]
    unknown = ", ".join(column.name for column in columns if column.higher_is_better is None)
    return (
        [f"No direction was given for {unknown}, so those correlations have no sign."]
        if unknown
        else []
    )


def _compare(column: Column, database: Database, fit: tuple[int, bool], resamples: int) -> Result:
    scores, ratings = column.scores, database.scores
    deviations = np.array([entry.deviation for entry in database.entries])
    types = np.array([entry.type for entry in database.entries])
    if column.higher_is_better is None or database.higher_is_better is None:
        ranks = [stats.rankdata(values) - (len(values) + 1) / 2 for values in (scores, ratings)]
        sign = math.copysign(1, ranks[0] @ ranks[1])
    else:
        sign = 1 if column.higher_is_better == database.higher_is_better else -1

    def signed(chosen: np.ndarray | slice) -> Agreement:
        found = agreement(scores[chosen], ratings[chosen], deviations[chosen], *fit)
        return replace(found, srcc=sign * found.srcc, krcc=sign * found.krcc)

    overall = signed(slice(None))
    kinds = sorted(set(types.tolist()) - {""}, key=lambda t: t.zfill(4) if t.isdigit() else t)
    samples = np.zeros((2, 0))
    if overall.curve:
        samples = resampled(
            sign * scores, ratings, overall.curve(scores), database.groups, resamples
        )
    by_type = {kind: signed(types == kind) for kind in kinds}
    return Result(column, overall, by_type, limits(samples), sign, samples[0])
