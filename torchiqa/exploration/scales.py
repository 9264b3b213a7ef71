"""Each metric's scores on one scale from 0 to 100, where high is good, for group MAD."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchiqa import data
from torchiqa.core.folders import cache_folder
from torchiqa.core.metric import Metric
from torchiqa.evaluation.agreement import LEAST_FOR_FIT
from torchiqa.evaluation.database import Database
from torchiqa.exploration import generator
from torchiqa.exploration.judges import default_judges, fit_scale, load_judges
from torchiqa.exploration.study import read_collection
from torchiqa.factory import create_known, resolve
from torchiqa.scoring.cache import Column, score_columns
from torchiqa.scoring.engine import Settings
from torchiqa.scoring.job import Progress
from torchiqa.scoring.rows import Item

_MOST_JUDGED = 250
_JUDGED = "perceptual: a logistic takes each metric to the mean of the Waterloo tests' judges, on"


@dataclass
class Scale:
    """``qualities`` has each metric's images by its name, and ``about`` says what they follow."""

    qualities: dict[str, np.ndarray]
    about: str


def stretched(values: np.ndarray) -> np.ndarray:
    """The finite range as 0 to 100. Infinite values join its ends."""
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    return (100 * (values - finite.min()) / (np.ptp(finite) or 1)).clip(0, 100)


def of_ranges(columns: Sequence[Column]) -> Scale:
    qualities = {column.name: stretched(column.quality()) for column in columns}
    return Scale(qualities, "each metric's own range, which is not perceptual")


def of_file(columns: Sequence[Column], path: Path) -> Scale:
    """Only the file's curves are used. None of its specs is created."""
    curves = {judge.spec: judge.curve for judge in load_judges(path, runs=False)}
    qualities = {}
    for column in columns:
        if column.name not in curves:
            raise ValueError(
                f"{path} has no logistic for {column.name}. Fit one with explore --fit-judges "
                "--judge."
            )
        curve = curves[column.name]
        worst, best = curve(np.array(curve.ends))[:: 1 if column.higher_is_better else -1]
        if column.higher_is_better is not None and best < worst:
            raise ValueError(f"{path} has a logistic that turns {column.name} round. Fit it again.")
        qualities[column.name] = curve(column.scores)
    return Scale(qualities, f"that of {path.name}")


def rated_quality(database: Database) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ratings and their deviations out of 100, and their counts of votes."""
    deviations, votes = np.array([(e.deviation, e.votes) for e in database.entries]).T
    quality = database.scores * (1 if database.higher_is_better else -1)
    return stretched(quality), deviations * 100 / (np.ptp(quality) or 1), votes


def of_ratings(columns: Sequence[Column], database: Database) -> Scale:
    quality = rated_quality(database)[0]
    qualities = {c.name: fit_scale(c, quality, database.name)(c.scores) for c in columns}
    return Scale(qualities, f"perceptual: a logistic takes each metric to {database.name}")


def of_judges(
    columns: Sequence[Column],
    items: Sequence[Item],
    metrics: Sequence[Metric],
    settings: Settings,
    progress: Progress | None = None,
) -> Scale:
    """Fitted on the images, if the judges can score them; or else on the bundled ones."""
    for column in columns:
        column.quality()  # Fails before the work if a direction is unknown.
    chosen = np.random.default_rng(0).permutation(len(items))[:_MOST_JUDGED]
    sample, where, quality = [items[index] for index in chosen], "the searched images", None
    scored = [Column(c.name, c.scores[chosen], c.higher_is_better) for c in columns]
    if len(sample) >= LEAST_FOR_FIT and all(p and p.is_file() for item in sample for p in item):
        with suppress(ValueError):  # They may be too small.
            quality = _judged(sample, settings, progress)
    if quality is None:
        runnable = [_metric_of(column, metrics) for column in columns]
        generator.generate(data.FOLDER, folder := cache_folder("scale"), 0, settings.workers)
        sample, where = read_collection(folder).items, "distortions of the bundled photographs"
        scored = score_columns(sample, runnable, settings, progress=progress)
        quality = _judged(sample, settings, progress)
    qualities = {
        column.name: fit_scale(known, quality, where)(column.scores)
        for column, known in zip(columns, scored, strict=True)
    }
    return Scale(qualities, f"{_JUDGED} {where}")


def _judged(items: Sequence[Item], settings: Settings, progress: Progress | None) -> np.ndarray:
    judges = default_judges()
    columns = score_columns(items, [resolve(j.spec) for j in judges], settings, progress=progress)
    return np.mean([j.curve(c.scores) for j, c in zip(judges, columns, strict=True)], 0)


def _metric_of(column: Column, metrics: Sequence[Metric]) -> Metric:
    metric = next((m for m in metrics if m.spec == column.name), None) or create_known(column.name)
    if metric is None or metric.higher_is_better != column.higher_is_better:
        raise ValueError(
            f"Nothing puts {column.name} on a perceptual scale. Search a rated database, or ten or "
            "more images with references and sides of 176 or more; or add --judges FILE, or "
            "--scale range to use the scores as they are."
        )
    return metric
