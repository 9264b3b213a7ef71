"""Fit the models that need only pristine photographs."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.cluster import KMeans
from torch import Tensor

from torchiqa import maps
from torchiqa.core import checks
from torchiqa.core.inputs.pair import PEAK, Pair
from torchiqa.exploration.criteria import l_test
from torchiqa.factory import MetricLike, resolve
from torchiqa.fitting.inputs import measure, new_model
from torchiqa.fitting.splits import MOST_SEED
from torchiqa.io import distortions
from torchiqa.io.atomic import PathLike
from torchiqa.io.folders import find_images
from torchiqa.io.writing import to_uint8
from torchiqa.metrics.blind import lpsi, qac
from torchiqa.models.learned import Modelled
from torchiqa.models.model import Model, Parts
from torchiqa.scoring.engine import Settings
from torchiqa.scoring.job import Progress
from torchiqa.scoring.rows import Item

_QAC_LEVELS, _QAC_CENTRES, _QAC_PATCHES = 10, 30, 1000
_LPSI_FLOORS = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
_LPSI_PRISTINE = 0.9


def _sharp_blocks(metric: Any, pair: Pair, seed: int, share: float) -> np.ndarray:
    blocks, sharpness = metric.block_features(pair)[0], metric.sharpness(pair)[0]
    return blocks[(sharpness > share * sharpness.max()) & blocks.isfinite().all(1)].cpu().numpy()


def _pooled(found: list[np.ndarray], enough: int) -> np.ndarray:
    blocks = np.concatenate(found)
    if len(blocks) < 3:
        raise ValueError(f"The images hold {len(blocks)} sharp blocks. Use more, or larger ones.")
    if len(blocks) < enough:
        warnings.warn(
            f"The images hold only {len(blocks)} sharp blocks, so the model is rough. Use enough "
            f"for {enough}.",
            stacklevel=2,
        )
    return blocks


def _niqe(found: list[np.ndarray], seed: int) -> Parts:
    blocks = _pooled(found, enough := 72)
    covariance = np.cov(blocks.T)
    if len(blocks) < enough:  # It would be singular, or nearly so.
        covariance = 0.9 * covariance + np.diag(0.1 * covariance.diagonal() + 1e-12)
    return {"pristine": {"mean": blocks.mean(0), "covariance": covariance}}


def _il_niqe(found: list[np.ndarray], seed: int) -> Parts:
    """The authors keep 430 axes. We keep at most one for each three blocks."""
    blocks = _pooled(found, 200)
    centre = blocks.mean(0)
    _, sizes, axes = np.linalg.svd(blocks - centre, full_matrices=False)
    basis = axes[: min(430, len(blocks) // 3, (sizes > 1e-9 * sizes[0]).sum())].T.astype(np.float32)
    projected = (blocks - centre) @ basis
    moments = {"mean": projected.mean(0), "covariance": np.atleast_2d(np.cov(projected.T))}
    return {"pristine": {**moments, "centre": centre, "basis": basis}}


def ladders(pair: Pair, levels: Sequence[int], seed: int) -> Iterator[Tensor]:
    """The pair's grey under each Waterloo distortion in turn, as levels: (levels, 1, H, W)."""
    image = to_uint8(pair.grey(pair.distorted)[0] / PEAK).cpu()
    generator = np.random.default_rng(seed)
    for kind in distortions.LEVELS:
        yield torch.stack([distortions.distort(image, kind, n, generator) for n in levels]).double()


def _labelled_patches(metric: Any, pair: Pair, seed: int) -> np.ndarray:
    """Rows of a patch's label and features. Labels are local FSIM, scaled down as QAC does."""
    reference, rows = pair.grey(pair.distorted).cpu(), []
    fsim, generator = maps.FSIM(downsample=1, data_range=PEAK), np.random.default_rng(seed)
    for image in torch.cat(list(ladders(pair, (1, 2, 4), seed))).split(1):
        similar = F.avg_pool2d(fsim(image, reference).values, qac.PATCH, qac.STRIDE).flatten()
        worst = similar.topk(max(len(similar) // 10, 1), largest=False).values
        labels = similar * worst.mean() / similar.mean()
        labelled = torch.cat([labels[:, None], qac.patch_features(image)[0]], 1)
        rows.append(generator.permutation(labelled.float().numpy())[:_QAC_PATCHES])
    return np.concatenate(rows)


def _qac(found: list[np.ndarray], seed: int) -> Parts:
    rows = np.concatenate(found)
    places, centres = np.ceil(rows[:, 0] * _QAC_LEVELS).clip(1, _QAC_LEVELS), {}
    for level in np.unique(places):
        if len(members := np.unique(rows[places == level, 1:], axis=0)) >= _QAC_CENTRES:
            centres[level] = KMeans(_QAC_CENTRES, random_state=seed).fit(members).cluster_centers_
    if len(centres) < 2:
        raise ValueError("The images hold too few varied patches. Use more, or larger ones.")
    levels = np.array(list(centres)) / _QAC_LEVELS
    return {"codebook": {"levels": levels, "centres": np.array(list(centres.values()))}}


def _peak_statistics(metric: Any, pair: Pair, seed: int) -> np.ndarray:
    """(floors, 21): the pristine image, then its four ladders."""
    images = [pair.grey(pair.distorted).cpu(), *ladders(pair, range(1, 6), seed)]
    singles = torch.cat(images).split(1)
    return np.array([[lpsi.peak_statistic(x, c).item() for x in singles] for c in _LPSI_FLOORS])


def _lpsi(found: list[np.ndarray], seed: int) -> Parts:
    """The floor that ranks the ladders best, and the α that gives the median photograph 0.9."""
    by_floor = np.stack(found, 1)
    best = int(np.argmax([l_test(rows[:, 1:].reshape(-1, 5))[0].mean() for rows in by_floor]))
    alpha = np.median(by_floor[best, :, 0]) * (1 / _LPSI_PRISTINE - 1)
    if alpha == 0:
        raise ValueError("The images are flat. Use photographs.")
    return {"constants": {"floor": _LPSI_FLOORS[best], "alpha": alpha}}


FITS: dict[str, tuple[Callable[..., np.ndarray], Callable[[list[np.ndarray], int], Parts]]] = {
    "niqe": (partial(_sharp_blocks, share=0.75), _niqe),
    "il_niqe": (partial(_sharp_blocks, share=0.78), _il_niqe),
    "qac": (_labelled_patches, _qac),
    "lpsi": (_peak_statistics, _lpsi),
}
"""What each metric takes from one image, and how it makes a model of that."""


def fit_pristine(
    metric: MetricLike,
    images: PathLike | Sequence[Path],
    seed: int = 0,
    settings: Settings | None = None,
    progress: Progress | None = None,
) -> Model:
    """A model from undistorted photographs, with no ratings.

    Args:
        metric: ``niqe``, ``il_niqe``, ``qac`` or ``lpsi``.
        images: A folder, or a list of files.
        seed: Of any random draws.
        settings: The device and the number of workers.
        progress: Called with (done, total).
    """
    built = resolve(metric)
    checks.require_integer("seed", seed, 0, MOST_SEED)
    if not isinstance(built, Modelled) or built.name not in FITS:
        raise ValueError(
            f"{built.name} is not fitted on pristine images. These are: {', '.join(FITS)}."
        )
    paths = find_images(Path(images)) if isinstance(images, PathLike) else list(images)
    if not paths:
        raise ValueError(f"{images} holds no images. Give a folder of pristine photographs.")
    take, make = FITS[built.name]
    items = [Item(path) for path in paths]
    found = measure(built, lambda pair: take(built, pair, seed), items, settings, progress)
    name = Path(images).absolute().name if isinstance(images, PathLike) else "a list of files"
    return new_model(built, make(found, seed), "", data=name, images=len(paths), seed=seed)
