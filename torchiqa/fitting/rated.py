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
from torchiqa.fitting import splits as splitting
from torchiqa.fitting.inputs import measure, new_model
from torchiqa.fitting.training import TRAINERS, Samples
from torchiqa.models import regressors
from torchiqa.models.learned import Learned
from torchiqa.models.model import Model
from torchiqa.scoring.engine import Settings
from torchiqa.scoring.job import Progress

FOLDS = 4
_MOST_SEARCHED = 1500
"""Options are searched on at most about this many images, for an SVR's time grows quadratically."""


def fit_rated(
    metric: MetricLike,
    database: Database,
    seed: int = 0,
    settings: Settings | None = None,
    progress: Progress | None = None,
    splits: int = 1,
) -> Model:
    """A model of ``metric`` for the database's ratings. Its provenance has the held-out SRCC.

    Ratings that point against the metric are mirrored within their range.

    Args:
        metric: A no-reference metric that is learned from ratings, such as ``"brisque"``.
        database: The rated images.
        seed: The seed of the splits.
        settings: The device and the number of workers.
        progress: Called with (done, total).
        splits: How often to hold out a fifth of the references, and fit on the rest.
    """
    learned = _learned(metric)
    splitting.require_plan(splits, seed)
    splitting.require_fittable(database, learned.needs_reference, learned.name)
    items, ratings, groups = database.with_images().items(), database.scores, database.groups
    mirrored = database.higher_is_better != learned.higher_is_better
    features = measure(
        learned, lambda pair: learned.describe(pair).cpu(), items, settings, progress
    )
    model = fit_features(
        learned,
        torch.cat(features).numpy(),
        ratings.min() + ratings.max() - ratings if mirrored else ratings,
        groups,
        [entry.type for entry in database.entries],
        seed,
        splits,
    )
    held = np.isin(groups, model.provenance["held_out"])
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
    splits: int = 1,
) -> Model:
    """The same from ``metric.features``, with ratings that point the metric's way.

    A fifth of the ``references`` is held out. The options are chosen on the rest, by the error in
    cross-validation over references. The model that is returned has then seen all the images.

    Args:
        metric: A no-reference metric that is learned from ratings.
        features: One row for each image.
        ratings: One for each image.
        references: What each image shows. Images of one reference are never split up.
        types: Each image's distortion, for the metrics that first classify it.
        seed: The seed of the splits.
        splits: How often to hold out a fifth. The model takes the first split's options.
    """
    learned, groups = _learned(metric), np.asarray(references)
    kinds = np.array([""] * len(ratings) if types is None else types)
    samples = Samples(np.asarray(features, float), np.asarray(ratings, float), kinds, groups)
    if len({len(column) for column in samples}) > 1 or not all(
        np.isfinite(column).all() for column in samples[:2]
    ):
        raise ValueError("Give one row of finite features, one rating and one reference per image.")
    count, found = len(np.unique(groups)), []
    enough = max(_MOST_SEARCHED * count // len(groups), FOLDS)
    for names, rest in splitting.splits(groups, splits, seed):
        held, searched = np.isin(groups, names), np.isin(groups, rest[:enough])
        options = _best_options(learned, samples.where(searched), groups[searched])
        trained = _trained(learned, samples.where(~held), options)
        predicted = _predicted(learned, trained, samples.where(held))
        srcc, _ = rank_correlations(predicted, samples.ratings[held])
        found.append((options, sorted(names.tolist()), int(held.sum()), srcc))
    model = _trained(learned, samples, found[0][0])
    first = zip(("chosen", "held_out", "held_out_images", "held_out_srcc"), found[0], strict=True)
    model.provenance |= {"images": len(groups), "references": count, "seed": seed, **dict(first)}
    model.provenance["splits"] = {"fitted": [srcc for *_, srcc in found]}
    return model


def _learned(metric: MetricLike) -> Learned:
    built = resolve(metric)
    if not isinstance(built, Learned):
        raise ValueError(f"{built.name} is not learned from ratings. Choose one such as brisque.")
    return built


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
