"""Score many files in parallel, in flat memory.

Each worker decodes and scores a run of items on one thread. That keeps every core busy, and makes
a score's last digit independent of the number of cores and processes.
"""

import os
import threading
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import torch

from torchiqa.core.inputs.pair import Reusable
from torchiqa.core.metric import Metric
from torchiqa.core.placement import pick_device
from torchiqa.io import images as image_files
from torchiqa.kernels.runtime.loading import family, is_out_of_memory
from torchiqa.scoring import alignment
from torchiqa.scoring.batches import Loaded, score_loaded
from torchiqa.scoring.device_pipeline import DevicePipeline
from torchiqa.scoring.rows import Item, Row

_BATCH_PIXELS = {"cpu": 2**18, "cuda": 2**24}
"""A batch closes at this size: one that stays in cache, or one that fills a GPU."""


@dataclass(frozen=True)
class Settings:
    """``share=False`` keeps metrics from reusing each other's work, for fair timings."""

    device: str = "auto"
    batch_size: int = 16
    workers: int | None = None
    max_pixels: int = image_files.MAX_PIXELS
    share: bool = True
    align: str | None = None
    background: str = "white"


def default_workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min((cores or 1) // int(os.environ.get("LOCAL_WORLD_SIZE", 1)), 16))


class _Reference:
    """Decoded by the first worker that needs it, and dropped after its last use."""

    def __init__(self, path: Path, uses: int) -> None:
        self.path, self.uses = path, uses
        self.lock = threading.Lock()
        self.decoded: image_files.Decoded | str | None = None
        self.images: dict[int, Reusable] = {}

    def get(self, row: Row, settings: Settings) -> image_files.Decoded:
        with self.lock:
            if self.decoded is None:
                try:
                    self.decoded = _decode(self.path, row, settings)
                except image_files.ImageError as error:
                    self.decoded = str(error)
            if isinstance(self.decoded, str):
                raise image_files.ImageError(self.decoded)
            return self.decoded

    def shaped(self, pixels: torch.Tensor, channels: int) -> Reusable:
        with self.lock:
            if channels not in self.images:
                self.images[channels] = Reusable(pixels.expand(1, channels, -1, -1))
            return self.images[channels]


def score_files(
    items: Sequence[Item], metrics: Sequence[Metric], settings: Settings | None = None
) -> Iterator[Row]:
    """A row per item, grouped by reference. A bad file spoils only its own rows."""
    settings = settings or Settings()
    device, workers = pick_device(settings.device), settings.workers or default_workers()
    by_spec = {metric.spec: metric for metric in metrics}
    with_reference = any(metric.needs_reference for metric in metrics)
    ordered = sorted(items, key=lambda item: str(item.reference))
    uses = Counter(item.reference for item in ordered)
    references: dict[Path, _Reference] = {}
    line = DevicePipeline(device)

    def work(run: list[tuple[Item, _Reference | None]]) -> list[Row]:
        rows, loaded = [], []
        with torch.no_grad():
            for index, (item, reference) in enumerate(run):
                rows.append(Row(item))
                try:
                    loaded.append(_load(rows[-1], reference, settings, device))
                except image_files.ImageError as error:
                    rows[-1].problems.append(str(error))
                except (MemoryError, RuntimeError) as error:
                    if not is_out_of_memory(error):
                        raise
                    rows[-1].problems.append(
                        f"{item.distorted}: it or its reference does not fit in memory. Try "
                        "--workers 1, or a smaller image."
                    )
                pixels = sum(one.distorted[0].numel() for one in loaded)
                if index == len(run) - 1 or pixels >= _BATCH_PIXELS.get(family(device), 2**22):
                    score_loaded(loaded, by_spec, line, settings.share)
                    loaded = []
                run[index] = (item, None)
        return rows

    def claimed(item: Item) -> tuple[Item, _Reference | None]:
        if item.reference is None or not with_reference:
            return item, None
        reference = references.setdefault(
            item.reference, _Reference(item.reference, uses[item.reference])
        )
        reference.uses -= 1
        if not reference.uses:
            del references[item.reference]
        return item, reference

    size = max(1, min(settings.batch_size, len(ordered) // (2 * workers)))
    threads = torch.get_num_threads()
    pool = ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(1,))
    pending: deque[Future] = deque()
    try:
        for start in range(0, len(ordered), size):
            pending.append(
                pool.submit(work, [claimed(item) for item in ordered[start : start + size]])
            )
            if len(pending) > 2 * workers:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def _decode(path: Path, row: Row, settings: Settings) -> image_files.Decoded:
    options = {} if settings.background == "white" else {"background": settings.background}
    image = image_files.decode(path, settings.max_pixels, **options)
    row.notices += image.notices
    return image


def _load(
    row: Row, reference: _Reference | None, settings: Settings, device: torch.device
) -> Loaded:
    path = row.item.distorted
    image = _decode(path, row, settings)
    if reference is None:
        return Loaded(row, image.pixels, None)
    other = reference.get(row, settings)
    if image.pixels.shape[1:] != other.pixels.shape[1:]:
        sizes = [f"{i.pixels.shape[2]}×{i.pixels.shape[1]}" for i in (image, other)]
        raise image_files.ImageError(
            f"{path}: its size is {sizes[0]}, but that of {reference.path} is {sizes[1]}. "
            "Crop or resize one of them."
        )
    if image.profile != other.profile:
        row.notices.append(
            f"{path}: its colour profile ({image.profile}) differs from the reference's "
            f"({other.profile}); the stored values are compared."
        )
    if image.alpha != other.alpha:
        row.notices.append(
            f"{path}: its alpha channel differs from the reference's, which {settings.background} "
            "may hide. Score it again with another --background."
        )
    channels = max(len(image.pixels), len(other.pixels))
    pixels = image.pixels.expand(channels, -1, -1)
    if settings.align:
        target = other.pixels.expand(channels, -1, -1).to(device)
        try:
            pixels, overlap, movement = alignment.aligned(pixels.to(device), target, settings.align)
        except ValueError as error:
            raise image_files.ImageError(f"{path}: {error}") from error
        if movement:
            row.notices.append(
                f"{path}: aligning moved it by up to {movement:.1f} pixels; the "
                f"{overlap.shape[2]}×{overlap.shape[1]} that overlap are scored."
            )
        return Loaded(row, pixels.cpu(), Reusable(overlap[None].cpu()))
    return Loaded(row, pixels, reference.shaped(other.pixels, channels))
