"""Fit a regressor on human ratings, and judge it on references that it has not seen."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import torch
from sklearn.model_selection import GroupKFold

from torchiqa.evaluation.agreement import rank_correlations
from torchiqa.evaluation.database import Database
from torchiqa.factory import MetricLike, resolve
from torchiqa.fitting.inputs import measure, new_model
from torchiqa.fitting.training import TRAINERS, Samples
from torchiqa.models import regressors
from torchiqa.models.learned import Learned
from torchiqa.models.model import Model
from torchiqa.scoring.engine import Settings
from torchiqa.scoring.job import Progress

HELD_OUT, FOLDS = 0.2, 4
LEAST_REFERENCES = 3
_MOST_SEARCHED = 1500
"""Options are searched on at most about this many images, for an SVR's time grows quadratically."""


def fit_rated(
    metric: MetricLike,
    database: Database,
    seed: int = 0,
    settings: Settings | None = None,
    progress: Progress | None = None,
) -> Model:
    """A model of ``metric`` for the database's ratings. Its provenance has the held-out SRCC.

    Ratings that point against the metric are mirrored within their range.
    """
    learned = _learned(metric)
    if database.higher_is_better is None:
        raise ValueError(
            f"{database.name} does not say whether high ratings are good. Call the column mos or "
            "dmos, or add --high-is."
        )
    items, ratings = database.with_images().items(), database.scores
    if learned.needs_reference and any(item.reference is None for item in items):
        raise ValueError(f"{learned.name} needs references, and {database.name} has none.")
    _require_references(database.groups)
    mirrored = database.higher_is_better != learned.higher_is_better
    features = measure(
        learned, lambda pair: learned.describe(pair).cpu(), items, settings, progress
    )
    model = fit_features(
        learned,
        torch.cat(features).numpy(),
        ratings.min() + ratings.max() - ratings if mirrored else ratings,
        database.groups,
        [entry.type for entry in database.entries],
        seed,
    )
    held = np.isin(database.groups, model.provenance["held_out"])
    names = {entry.reference_name or entry.name for entry in compress(database.entries, held)}
    model.provenance |= {"data": database.name, "mirrored": mirrored, "held_out": sorted(names)}
    return model


def fit_features(
    metric: MetricLike,
    features: np.ndarray,
    ratings: np.ndarray,
    references: Sequence | np.ndarray,
    types: Sequence[str] | None = None,
    seed: int = 0,
) -> Model:
    """The same from ``metric.features``, with ratings that point the metric's way.

    A fifth of the ``references`` is held out. The options are chosen on the rest, by the error in
    cross-validation over references. The model that is returned has then seen all the images.
    """
    learned, groups = _learned(metric), np.asarray(references)
    kinds = np.array([""] * len(ratings) if types is None else types)
    samples = Samples(np.asarray(features, float), np.asarray(ratings, float), kinds)
    if len({len(column) for column in (*samples, groups)}) > 1 or not all(
        np.isfinite(column).all() for column in samples[:2]
    ):
        raise ValueError("Give one row of finite features, one rating and one reference per image.")
    _require_references(groups)
    shuffled = np.random.RandomState(seed).permutation(np.unique(groups))
    count = max(round(HELD_OUT * len(shuffled)), 1)
    held = np.isin(groups, shuffled[:count])
    enough = max(_MOST_SEARCHED * len(shuffled) // len(groups), FOLDS)
    searched = np.isin(groups, shuffled[count : count + enough])
    options = _best_options(learned, samples.where(searched), groups[searched])
    predicted = _predicted(
        learned, _trained(learned, samples.where(~held), options), samples.where(held)
    )
    srcc, _ = rank_correlations(predicted, samples.ratings[held])
    model = _trained(learned, samples, options)
    model.provenance |= {
        "images": len(groups),
        "references": len(shuffled),
        "seed": seed,
        "chosen": options,
        "held_out": sorted(shuffled[:count].tolist()),
        "held_out_images": int(held.sum()),
        "held_out_srcc": srcc,
    }
    return model


def _learned(metric: MetricLike) -> Learned:
    built = resolve(metric)
    if not isinstance(built, Learned):
        raise ValueError(f"{built.name} is not learned from ratings. Choose one such as brisque.")
    return built


def _require_references(groups: np.ndarray) -> None:
    if (count := len(np.unique(groups))) < LEAST_REFERENCES:
        raise ValueError(
            f"The ratings cover {count} reference images, and a split by reference needs "
            f"{LEAST_REFERENCES}. Use a larger database."
        )


def _trained(metric: Learned, samples: Samples, options: dict[str, Any]) -> Model:
    trainer, described = TRAINERS[metric.regressor], torch.from_numpy(samples.features)
    parts = metric.calibrate(described, torch.from_numpy(samples.ratings))
    model = new_model(metric, parts, trainer.regressor)
    features = metric.calibrated(described, model).numpy()
    model.parts |= trainer.train(samples._replace(features=features), **options)
    return model


def _predicted(metric: Learned, model: Model, samples: Samples) -> np.ndarray:
    features = metric.calibrated(torch.from_numpy(samples.features), model)
    return regressors.predict(model, features).numpy()


def _best_options(metric: Learned, samples: Samples, groups: np.ndarray) -> dict[str, Any]:
    folds = list(GroupKFold(min(FOLDS, len(np.unique(groups)))).split(groups, groups=groups))

    def error(options: dict[str, Any]) -> float:
        total = 0.0
        for fitted, tested in folds:
            model = _trained(metric, samples.where(fitted), options)
            gaps = _predicted(metric, model, samples.where(tested)) - samples.ratings[tested]
            total += float(gaps @ gaps)
        return total

    return min(TRAINERS[metric.regressor].grid, key=error)
