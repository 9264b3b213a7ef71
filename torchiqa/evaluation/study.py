"""Metrics against databases."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import stats

from torchiqa.evaluation.agreement import Agreement, agreement, bootstrap
from torchiqa.evaluation.database import Database
from torchiqa.factory import MetricLike, resolve
from torchiqa.io.atomic import PathLike
from torchiqa.scoring.cache import Column, score_columns
from torchiqa.scoring.engine import Settings
from torchiqa.scoring.files import ScoreFile, read_scores
from torchiqa.scoring.job import Progress
from torchiqa.scoring.outside import match_scores


@dataclass
class Result:
    """One metric on one database. Correlations are positive where it agrees with people."""

    column: Column
    overall: Agreement
    by_type: dict[str, Agreement]
    intervals: list[float]


@dataclass
class Evaluation:
    databases: list[Database]
    results: dict[str, dict[str, Result]]
    """By the database's name, then the metric's."""
    parameters: int
    notes: list[str]

    @property
    def metrics(self) -> list[str]:
        return list(dict.fromkeys(name for results in self.results.values() for name in results))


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
) -> Evaluation:
    """Score each database with ``metrics``, add the columns of ``score_files``, and compare all.

    ``directions`` says for outside columns whether higher is better. ``partial`` drops ratings
    that some column has no score for.
    """
    built = list({metric.spec: metric for metric in map(resolve, metrics)}.values())
    files = [read_scores(Path(path)) for path in score_files]
    used: set[Path] = set()
    evaluation = Evaluation([], {}, parameters, [])
    for database in [databases] if isinstance(databases, Database) else databases:
        outside = _outside_columns(database, files, directions or {}, used)
        kept = _kept(database, outside, partial)
        if built:
            database.with_images(partial)
            kept &= np.array([entry.missing() is None for entry in database.entries])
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
        evaluation.databases.append(database)
        evaluation.results[database.name] = {
            c.name: _compare(c, database, parameters, resamples) for c in columns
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


def _compare(column: Column, database: Database, parameters: int, resamples: int) -> Result:
    scores, ratings = column.scores, database.scores
    deviations = np.array([entry.deviation for entry in database.entries])
    types = np.array([entry.type for entry in database.entries])
    if column.higher_is_better is None or database.higher_is_better is None:
        ranks = [stats.rankdata(values) - (len(values) + 1) / 2 for values in (scores, ratings)]
        sign = math.copysign(1, ranks[0] @ ranks[1])
    else:
        sign = 1 if column.higher_is_better == database.higher_is_better else -1

    def signed(chosen: np.ndarray | slice) -> Agreement:
        found = agreement(scores[chosen], ratings[chosen], deviations[chosen], parameters)
        return replace(found, srcc=sign * found.srcc, krcc=sign * found.krcc)

    overall = signed(slice(None))
    kinds = sorted(set(types.tolist()) - {""}, key=lambda t: t.zfill(4) if t.isdigit() else t)
    intervals = [math.nan] * 4
    if overall.curve:
        intervals = bootstrap(
            sign * scores, ratings, overall.curve(scores), database.groups, resamples
        )
    return Result(column, overall, {kind: signed(types == kind) for kind in kinds}, intervals)
