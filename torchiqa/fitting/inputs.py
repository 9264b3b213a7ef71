"""Run a function on many image files, and say where a model came from."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from typing import Any, TypeVar

import torch

from torchiqa.core.image_module import run
from torchiqa.core.inputs.pair import Pair
from torchiqa.core.inputs.prepare import prepare
from torchiqa.models.learned import Modelled
from torchiqa.models.model import Model, Parts
from torchiqa.scoring.job import Progress
from torchiqa.scoring.rows import Item
from torchiqa.scoring.settings import Settings, default_workers
from torchiqa.scoring.stills import read_for
from torchiqa.version import __version__

_T = TypeVar("_T")


def measure(
    metric: Modelled,
    work: Callable[[Pair], _T],
    items: Sequence[Item],
    settings: Settings | None,
    progress: Progress | None,
) -> list[_T]:
    """``work`` on each item as ``metric`` reads it. An error names the file."""
    settings = settings or Settings()
    threads, found = torch.get_num_threads(), []

    @torch.no_grad()
    def one(item: Item) -> _T:
        images = read_for(metric, item, settings)
        try:
            if any(image.is_floating_point() and not image.isfinite().all() for image in images):
                raise ValueError("It holds NaN or infinite pixels. Leave it out.")
            pair = prepare(metric._policy, *images)
            metric._require_one_plane(pair)
            return run(work, pair)
        except ValueError as error:
            raise ValueError(f"{item.distorted}: {error}") from error

    workers = settings.workers or default_workers()
    pool = ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(1,))
    try:
        for result in pool.map(one, items):
            found.append(result)
            if progress:
                progress(len(found), len(items))
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
    return found


def new_model(metric: Modelled, parts: Parts, regressor: str, **facts: Any) -> Model:
    options = {key: getattr(metric, key) for key in metric.fitted_options}
    made = {
        "torchiqa": __version__,
        "date": date.today().isoformat(),
        "color": metric.color,
    }
    return Model(metric.name, parts, regressor, options, made | facts)
