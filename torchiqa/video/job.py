"""Score every pair of frames, in flat memory: resumed, sharded and gathered."""

import hashlib
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import groupby

import torch

from torchiqa.scoring.cache_keys import mark_of
from torchiqa.scoring.engine import Settings, default_workers
from torchiqa.scoring.job import Progress
from torchiqa.scoring.journal import Journal, item_key
from torchiqa.scoring.rows import Item
from torchiqa.scoring.sharding import Team
from torchiqa.video.pairing import Paired
from torchiqa.video.planes import Scorer

Values = dict[str, float]


def _mark(paired: Paired, scorer: Scorer, settings: Settings) -> str | None:
    """A digest of all that a frame's values depend on, or ``None`` if that is unknown."""
    marks = [mark_of(metric, settings) for metric in scorer.metrics]
    files = item_key(Item(*(clip.path for clip in paired.clips)))
    formats = [(clip.layout, clip.full_range) for clip in paired.clips]
    facts = marks, files, formats, paired.starts, scorer.preset, scorer.matrix
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:32] if all(marks) else None


def _scored(
    paired: Paired, scorer: Scorer, wanted: list[int], workers: int
) -> Iterator[tuple[int, Values]]:
    """Each frame on one thread, so that no digit depends on the number of cores or processes."""
    threads = torch.get_num_threads()
    waiting: deque[tuple[int, Future]] = deque()
    try:
        with ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            for _, run in groupby(enumerate(wanted), lambda both: both[1] - both[0]):
                indices, before = [index for _, index in run], None
                start = max(indices[0] - 1, 0)  # Motion needs the frame before.
                for index, frames in enumerate(paired.frames(start, indices[-1] + 1), start):
                    if index >= indices[0]:
                        waiting.append((index, pool.submit(scorer, frames, before)))
                    before = frames[-1]
                    if len(waiting) > workers:
                        yield waiting[0][0], waiting.popleft()[1].result()
            yield from ((index, future.result()) for index, future in waiting)
    finally:
        torch.set_num_threads(threads)


def run(
    paired: Paired,
    scorer: Scorer,
    settings: Settings,
    team: Team,
    journal: Journal | None,
    resume: bool,
    progress: Progress,
) -> list[Values]:
    """Each frame's values, in every process."""
    if len(set(team.gather(paired.length))) > 1:
        raise ValueError("The machines see different files. Give each the same ones.")
    mark, done = _mark(paired, scorer, settings), {}
    if journal and resume:
        kept = journal.read()
        own = {k: kept[key] for k in range(paired.length) if (key := f"{mark} {k}") in kept}
        if kept and not own:
            notice = "Finished frames are scored again: the files, code or options have changed."
            warnings.warn(notice, stacklevel=2)
        for part in team.gather(own):
            done.update(part)
    left = [k for k in range(paired.length) if k not in done]
    start, stop = (len(left) * rank // team.size for rank in (team.rank, team.rank + 1))
    fresh = {}
    for index, values in _scored(
        paired, scorer, left[start:stop], settings.workers or default_workers()
    ):
        fresh[index] = values
        if journal and mark:
            journal.write(f"{mark} {index}", values)
        progress(len(fresh), stop - start)
    for part in team.gather(fresh):
        done.update(part)
    return [done[k] for k in range(paired.length)]
